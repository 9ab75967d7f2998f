"""The FreeSurfer-style subject folder, of which the cortex and head stages each write a part."""

from bidsapp.atlas import PARCELLATIONS
from bidsapp.dataset.products import Foreign

SUBJECTS_DIR = "sourcedata/freesurfer"
AVERAGE_NAME = "fsaverage5"
_OWN = f"{SUBJECTS_DIR}/<mne_subject>"

COMMON = Foreign(
    f"{_OWN}/{{mri/T1.mgz,mri/transforms/talairach.xfm,README.txt}}",
    "The subject folder's grid, its transform to MNI305, and who made it",
)

SURFACE = Foreign(
    f"{_OWN}/surf/{{lh,rh}}.{{white,pial,inflated,sphere,sphere.reg,curv,sulc,thickness}}",
    "The same surfaces and maps in FreeSurfer's formats. The thickness is by its definition",
)
ANNOTATION = Foreign(f"{_OWN}/label/{{lh,rh}}.aparc.annot", "The Desikan-Killiany regions")
VOLUME = Foreign(
    f"{_OWN}/mri/{{brainmask,aseg,aparc+aseg}}.mgz", "The brain, its structures, and its regions"
)
# MNE-Python morphs the first, and ENIGMA draws its pictures on the others.
BRAIN_NAMES = ("brain", "nu", "orig_nu")
BRAIN_LINK = Foreign(
    f"{_OWN}/mri/{{{','.join(BRAIN_NAMES)}}}.mgz",
    "Hard links to `brainmask.mgz`, so without a face",
)
STATISTICS = Foreign(
    f"{_OWN}/stats/{{aseg,lh.aparc,rh.aparc}}.stats", "The regional tables in FreeSurfer's layout"
)
OF_CORTEX = (SURFACE, ANNOTATION, VOLUME, BRAIN_LINK, STATISTICS)
AVERAGE = Foreign(
    f"{SUBJECTS_DIR}/{AVERAGE_NAME}/<file>",
    f"The average to morph to, with the annotations aparc, {', '.join(PARCELLATIONS)}",
)

BEM = Foreign(
    f"{_OWN}/bem/{{inner_skull,outer_skull,outer_skin}}.surf", "The same model for MNE-Python"
)
SKIN = Foreign(f"{_OWN}/surf/lh.seghead", "The head's outline, with the face if the scan has it")
SCALP = Foreign(f"{_OWN}/bem/<mne_subject>-head.fif", "`outer_skin.surf` in MNE-Python's format")
OF_HEAD = (BEM, SKIN, SCALP)
FIDUCIALS = Foreign(
    f"{_OWN}/bem/<mne_subject>-fiducials.fif",
    "Estimates of the nasion and the preauricular points. A file that you saved here is kept",
)
