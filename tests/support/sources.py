"""Frames taken straight from a run's sources."""

import itertools
from contextlib import contextmanager

from edge_master.errors import InputError
from edge_master.sources.inputs import parse_inputs
from edge_master.sources.multiplexer import SourceMultiplexer
from tests.support.cameras import number_of


@contextmanager
def opened(*inputs, forever=False, **limits):
    with SourceMultiplexer(parse_inputs([str(text) for text in inputs], forever=forever), **limits) as multiplexer:
        yield multiplexer


def take(multiplexer, count=None):
    return list(itertools.islice(multiplexer, count))


def everything(*inputs, **limits):
    with opened(*inputs, **limits) as multiplexer:
        return take(multiplexer)


def shown(capture):
    """The frame's number, or its error."""
    try:
        return number_of(capture.picture())
    except InputError as error:
        return str(error)
