"""How the collector is doing: what the page and ``datalogd status`` both show."""
