"""The local web page of ``skregot gui``."""
