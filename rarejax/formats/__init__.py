"""Models from the files of other tools: the PRISM language, and SBML.

A reader in `prism/` or `sbml/` turns a text into a `Description`, whose expressions are those of
`algebra/`. `values.py` settles the constants, `moves.py` and `faults.py` work out what a step does
and where it goes wrong, and `code.py` gathers that for `stepping.py`. `triggers.py` and
`timeline.py` are for events. `properties.py` reads what is asked. Begin with `loading.py`.
"""

from rarejax.formats.loading import load

__all__ = ["load"]
