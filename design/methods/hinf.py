"""`hinf`: the filter of Jiao, Trentelman and Camlibel with the least H∞ bound, by LMIs."""

from functools import partial

from ..method import Method
from .jiao.optimised import Options, optimise

METHOD = Method(partial(optimise, "hinf"), Options)
