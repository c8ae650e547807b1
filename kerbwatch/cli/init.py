"""`kerbwatch init`: print a commented station file to start from."""

from argparse import Namespace

from kerbwatch.config.shipped import station_template


def main(arguments: Namespace) -> int:
    print(station_template(arguments.design).read_text(encoding="utf-8"), end="")
    return 0
