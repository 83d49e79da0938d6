"""What follows the conversion: the places of sparse labels, a review of the result, and the overview."""

from pathlib import Path

from ..common.errors import listing
from ..datasets.catalog import prepared_scene
from ..datasets.facts import FACTS
from ..datasets.manifest import Manifest
from ..datasets.places import LabelSeeker, Places
from .findings import Findings
from .overview import write_overview
from .plan import Plan
from .summary import review


def _store_places(manifest: Manifest, root: Path, places: Places, findings: Findings) -> None:
    scenes = [prepared_scene(root, 'train', entry, len(manifest.classes)) for entry in manifest.splits.get('train', ())]
    seeker = LabelSeeker(scenes, places, enabled=manifest.name not in FACTS)
    places.save(seeker.sought_scenes)
    override = "The dataset's seek_labels=False, in a config, draws them anywhere."
    if seeker.share == 1:
        findings.notes.add(f'The labels are sparse, so every training window will be put on some. {override}')
    elif seeker.share:
        rare = listing(manifest.classes[number] for number in seeker.sought_classes)
        findings.notes.add(f'Half of the training windows will be put on the rare classes: {rare}. {override}')


def finish(plan: Plan, manifest: Manifest, root: Path) -> Findings:
    """Return all that there is to say about the dataset."""
    findings, places = plan.findings, Places(root)
    findings.include(plan.split_findings)
    review(manifest, findings)
    _store_places(manifest, root, places, findings)
    write_overview(manifest, root, places, findings)
    return findings
