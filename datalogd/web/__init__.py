"""The status page, the JSON API, the metrics and the health check."""

from datalogd.web.service import build_web as build_web
