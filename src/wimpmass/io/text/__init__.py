"""Telling how a text table was saved. All guessing happens here."""
