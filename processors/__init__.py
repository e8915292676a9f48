"""The mathematics: arrays in, arrays out. No Kafka, Redis, user files or clock."""
