"""The catalog in Redis: the ledger, records, migrations and the outbox."""
