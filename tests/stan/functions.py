"""Calls into the library's Stan functions."""

from functools import cache

import stanli

from pyspatial.inference.stan.library import expanded_source


@cache
def _translated(file):
    return stanli.stan_to_mir(f"functions {{\n{expanded_source(f'functions/{file}.stan')}\n}}")


@cache
def stan_function(file, name):
    return stanli.Function(name, mir=_translated(file))
