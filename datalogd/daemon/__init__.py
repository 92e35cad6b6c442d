"""What `datalogd.service` and `datalogd.tap` put the daemon together with."""
