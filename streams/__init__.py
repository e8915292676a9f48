"""Kafka, Redis, metrics and HTTP around the tracker."""
