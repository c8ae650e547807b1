"""The file formats that can be read, one module each. `reader.FORMATS` lists the special ones.

A format is recognised by a file's content, never by its name. To add one that is not a general
table, write a module here with the functions `matches` and `read`, and add it to `FORMATS` in
`kerbwatch/files/reader.py`. Every command, the watched folder and `kerbwatch.read` then accept it.
This is a whole module, for a logger that writes `#PNLOG` and then lines like
`2026-03-01T08:00 12.5`, in particles a litre:

    from kerbwatch.files.content import Content
    from kerbwatch.files.source import Source
    from kerbwatch.files.tabular.dates import parse_timestamps
    from kerbwatch.files.tabular.text_cells import TextCells
    from kerbwatch.files.tabular.timing import Timing, build_table
    from kerbwatch.files.tabular.values import to_standard_unit
    from kerbwatch.model.table import Table


    def matches(content: Content) -> bool:
        return content.head.startswith("#PNLOG")


    def read(source: Source, content: Content) -> list[Table]:
        body = content.sheet.from_line(1)
        cells = TextCells(
            source, body.lines, body.line_numbers, body.separator, numeric=[1], textual=[0]
        )
        pn = to_standard_unit(source, "pn", "1/l", cells.numbers(1, "pn"), cells.line_numbers)
        timestamps = parse_timestamps(source, cells.texts(0), cells.line_numbers)
        return [build_table(source, timestamps, {"pn": pn}, Timing(stamp="end"))]

- `content` has the file as bytes (`data`), as text (`head`, `text`) and split into cells (`sheet`).
  The first format that matches is used. Put one that does not use `sheet` before those that do,
  since asking for the sheet refuses a file that is not a table.
- `build_table` applies the user's time options and sorts the rows. `Timing` says what the format
  states about its times (`stamp`), or what is only usual and yields to an option (`usual_stamp`).
- Name the format and its columns in `source.understood`, report an assumption with `source.note`,
  and refuse a file with `source.fail`. A message that names an option needs a case in
  `tests/files/cure_cases.py`.

A general table that only has an unknown heading needs no module. Add the heading to `_ALIASES` in
`kerbwatch/files/tabular/names.py`.
"""
