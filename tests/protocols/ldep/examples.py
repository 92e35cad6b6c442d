"""The records and acknowledgements that the LoggerNet manual prints, and ours."""

SEC15 = (
    b"Lgr,Sec15 (TMSTAMP TIMESTAMP,RECNBR DECIMAL(10,0),Battery_V FLOAT,Temp FLOAT) "
    b"VALUES ('1993-12-08 15:02:00',123456,13.5,72.123)\r\n"
)
SEC15_STANDARD = (
    b'"Lgr","Sec15","1993-12-08 15:02:00","123456",'
    b'"Battery_V","FLOAT","13.5","Temp","FLOAT","72.123"\r\n'
)
SEC15_ACK = b"Lgr,Sec15,123456\r\n"

STATMSG = (
    b"PC1,StatMsg (TMSTAMP TIMESTAMP,RECNBR DECIMAL(10,0),SrcStn VARCHAR(256),"
    b"AbtStn VARCHAR(256),Hop DECIMAL(3,0),Message VARCHAR(256)) "
    b"VALUES ('1993-12-08 15:02:02.25',13355,'PC1','StatMsg',0,"
    b"'DBSelect End Pipe Queue Dump')\r\n"
)
STATMSG_ACK = b"PC1,StatMsg,13355\r\n"

ACK = b"Lgr,T,1\r\n"

CREEK = (
    '"TOA5","Creek","CR300","1","CR300.Std.10","CPU:creek.CR300","7","Hourly"\r\n'
    '"TIMESTAMP","RECORD","Level(1,2)","Flow","Peak_TMx","Note"\r\n'
    '"TS","RN","m","m^3/s","",""\r\n'
    '"","","Avg","Smp","TMx","Smp"\r\n'
    '"2026-01-02 08:00:00",7,1.234,1200.5,"2026-01-02 07:15:00",'
    '"4 °C, it\'s clear "\r\n'
    '"2026-01-02 09:00:00",8,"NAN",-3,"2026-01-02 08:45:00","µS"\r\n'
)
"""A TOA5 file."""


def rtms(specs, values, number=1, time="2026-01-05 09:30:00", names=b"Lgr,T"):
    """A record of the manual's shape. By default `ACK` answers it."""
    own = b"TMSTAMP TIMESTAMP,RECNBR DECIMAL(10,0)"
    stamp = f"'{time}',{number}".encode()
    return b"%b (%b,%b) VALUES (%b,%b)\r\n" % (names, own, specs, stamp, values)


def standard(fields):
    """The same in the Standard format."""
    return b'"Lgr","T","2026-01-05 09:30:00","1",%b\r\n' % fields
