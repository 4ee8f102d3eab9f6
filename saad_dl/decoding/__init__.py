"""The protocol that every decoder follows, deep or classical."""

from saad_dl.decoding.decoder import Decoder, FitContext, Prediction

__all__ = ["Decoder", "FitContext", "Prediction"]
