"""SBML, through libSBML. `document.py` opens a file and refuses what is not supported, `mathml.py`
turns its mathematics into expressions, `symbols.py` says what its names mean, and `reader.py`
describes the model."""
