"""From sources and settings to one result.

The command line, the report, the running processor and the Python interface all come through here.
Start with `run.analyse_street`; `campaign.assemble` is the only place where a campaign is built.
"""
