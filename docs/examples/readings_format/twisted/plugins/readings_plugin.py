from datalogd_readings import ReadingsFormat

readings = ReadingsFormat()
