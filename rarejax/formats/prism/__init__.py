"""The PRISM language. `syntax.py` parses it by `grammar.lark`, `meaning.py` gives an expression its
types, and `reader.py` describes a whole model. `props.py` reads a file of properties."""
