"""The check of the subject folder, in which several stages write."""

from bidsapp.checks._check import Checks

CHECKS = Checks()

FOREIGN_SUBJECT_FOLDER = CHECKS.add(
    "foreign_subject_folder",
    "The subject folder is a link, or another program has written it. It is left as it is",
    "{folder} is a link or another program's, and was left as it is. For Kopfwerk's subject "
    "folder, move it away and run with a fresh output folder.",
)
