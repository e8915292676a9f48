"""TLS and SASL for Kafka, in the words that kafka-python and aiokafka share."""

import os
import ssl
from typing import Any

from ...schemas import InputError
from ...schemas.settings import KafkaSettings

PASSWORD_VARIABLE = "SKYLEDGER_KAFKA_PASSWORD"


def security_options(settings: KafkaSettings) -> dict[str, Any]:
    options: dict[str, Any] = {"security_protocol": "SSL" if settings.tls else "PLAINTEXT"}
    if settings.tls:
        try:
            options["ssl_context"] = context = ssl.create_default_context(cafile=settings.ca_file)
            if settings.certificate_file:
                context.load_cert_chain(settings.certificate_file)
        except OSError as error:
            raise InputError(f"[kafka] ca_file or certificate_file cannot be used ({error}). Give PEM files.") from None
    if settings.username:
        if not os.environ.get(PASSWORD_VARIABLE):
            raise InputError(f"[kafka] has a username but there is no password. Set {PASSWORD_VARIABLE}.")
        options["security_protocol"] = f"SASL_{options['security_protocol']}"
        options |= {"sasl_mechanism": settings.sasl_mechanism, "sasl_plain_username": settings.username}
        options["sasl_plain_password"] = os.environ[PASSWORD_VARIABLE]
    return options
