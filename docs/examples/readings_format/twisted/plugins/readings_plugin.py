from datalogd_readings import ReadingsFormat
from datalogd_readings_tools import ReadingsExplainer, ReadingsSimulator, ReadingsVerb

readings = ReadingsFormat()
explainer = ReadingsExplainer()
simulator = ReadingsSimulator()
verb = ReadingsVerb()
