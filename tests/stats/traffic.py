from dataclasses import astuple


def serve(stats, key, requests, seconds=0.01, errors=0):
    for number in range(requests):
        stats.record(key, seconds, error=number < errors)


def measures(row):
    """Its requests, errors, slow and seconds."""
    return astuple(row)[1:5]


def keys(rows):
    return [row.key for row in rows]
