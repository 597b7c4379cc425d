"""A study in one SQLite file. docs/storage-format.md describes the format."""

from botorch_crs.study.storage.database import read_path
from botorch_crs.study.storage.file import StudyFile
from botorch_crs.study.storage.settings import Settings

__all__ = ["Settings", "StudyFile", "read_path"]
