"""Drivers that the station file configures: lines of text, Modbus and MQTT.

Each value has a name and a `unit`. A built-in quantity takes any unit that converts to its standard
one, and traffic also takes `vehicles`, the count in one interval. Particles need
`reference_temperature`, or values named `sample_temperature` and `sample_pressure`. Gases in a mass
unit need `mass_reference`. Anything that is not a number counts as missing.

Any other lower-case name with a unit of concentration is a further pollutant. A gas is stored in
ug/m3, and a name with no known molar mass is taken for particles. Its usual range is unknown, so
only values below −150 are impossible. A name that looks like a misspelt built-in one is refused,
unless the instrument's `pollutants` lists it. A name without a unit is a diagnostic.
"""
