"""Limits on what the guard reads from a request. None applies to a body that no rule needs."""

MAX_BODY = 16 * 1024 * 1024
"""Bytes in a body; the default of `max_body`."""

FORM_FIELDS = 10_000
"""Fields in a query string or a form, files included."""

PART_HEADERS = 8 * 1024
"""Bytes in the headers of one part of a multipart form."""

PART_HEADER_LINES = 16
"""Headers of one such part."""

JSON_NESTING = 100
"""Arrays and objects within one another."""

JSON_VALUES = 500_000
"""Values in a JSON body. Parsed, each takes far more memory than its text."""

VALUE_LENGTH = 64 * 1024
"""Length, as sent, of a value that a rule reads; in a query or a URL-encoded form, of all its repeats together."""
