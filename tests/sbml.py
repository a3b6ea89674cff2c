"""Write small SBML files. Mathematics is given in libSBML's own infix notation."""

import pytest

libsbml = pytest.importorskip("libsbml")


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text.partition("?>")[2].replace(' sbml:units="dimensionless"', "")


def species(name, amount=0, **attributes):
    own = {"compartment": "cell", "initialAmount": amount, "hasOnlySubstanceUnits": "true"}
    own |= {"boundaryCondition": "false", "constant": "false"} | attributes
    written = " ".join(f'{key}="{value}"' for key, value in own.items() if value is not None)
    return f'<species id="{name}" {written}/>'


def parameter(name, value, constant="true"):
    return f'<parameter id="{name}" value="{value}" constant="{constant}"/>'


def reaction(name, used, made, law, local="", reversible="false"):
    def side(tag, counts):
        entry = '<speciesReference species="{}" stoichiometry="{}" constant="true"/>'
        return listed(tag, [entry.format(*own) for own in counts.items()])

    return (
        f'<reaction id="{name}" reversible="{reversible}">{side("Reactants", used)}'
        f"{side('Products', made)}<kineticLaw>{math(law)}{local}</kineticLaw></reaction>"
    )


def event(trigger, changes, more="", early="true", initial="true", persistent="true"):
    entry = '<eventAssignment variable="{}">{}</eventAssignment>'
    assignments = [entry.format(name, math(value)) for name, value in changes.items()]
    return (
        f'<event useValuesFromTriggerTime="{early}">'
        f'<trigger initialValue="{initial}" persistent="{persistent}">{math(trigger)}</trigger>'
        f"{more}{listed('EventAssignments', assignments)}</event>"
    )


def listed(tag, parts):
    return f"<listOf{tag}>\n" + "\n".join(parts) + f"\n</listOf{tag}>" if parts else ""


def document(size=1, **lists):
    lists = {"Compartments": [f'<compartment id="cell" size="{size}" constant="true"/>']} | lists
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">\n'
        f"<model>{''.join(listed(*own) for own in lists.items())}</model></sbml>"
    )


def immigration(size=1, amount=0, **lists):
    """X comes at the rate 3, and each goes at the rate 1."""
    reactions = [reaction("come", {}, {"X": 1}, "3"), reaction("go", {"X": 1}, {}, "X")]
    return document(size, **{"Species": [species("X", amount)], "Reactions": reactions} | lists)
