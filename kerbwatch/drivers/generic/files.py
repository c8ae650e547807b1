"""The model for files that another program writes. The acquirer's `Follower` reads them.

Evidence (capture): three real exports of AIM, and every format that `kerbwatch read` knows.
"""

from typing import NoReturn

from kerbwatch.config.followed import FollowedFiles, read_followed_files
from kerbwatch.config.station import Model
from kerbwatch.model.errors import InputError


def _no_driver(model: str, _: FollowedFiles) -> NoReturn:
    raise InputError(f"{model} sends no bytes to decode; give its files to `kerbwatch read`")


MODELS = [Model("generic-file", (), None, "", read_followed_files, _no_driver)]
