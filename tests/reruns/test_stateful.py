"""Random edits and reruns. A success leaves what a fresh folder gets, and a refusal what was there."""

import os
import shutil
import tempfile
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from mmrs import predict_scene
from mmrs.common.errors import InputError
from mmrs.prepare.folder import plan_folder
from mmrs.prepare.options import FolderOptions
from mmrs.prepare.pipeline import prepare, prepare_and_report

from ..helpers import UTM, blocky_labels, write_raster
from . import inputs
from .inputs import SIDE, image

# Each writes one of a file's variants, which are numbered from 0.
IMAGERY_EDITS = {
    'photo.png': lambda n: inputs.write_png('photo.png', image(n)),
    'photo.pgw': lambda n: inputs.write_world_file('photo.pgw', n),
    'photo.prj': lambda n: inputs.write_prj('photo.prj', n),
    'photo.png.aux.xml': lambda n: inputs.write_nodata('photo.png', 200 + n),
    'tile.tif': lambda n: write_raster('tile.tif', image(n), **UTM),
    'area.shp': lambda n: inputs.write_boxes('area.shp', ('a', 'b'), 16 + n),
    'area.prj': lambda n: inputs.write_prj('area.prj', n),
}
LABEL_EDITS = {
    'roofs.shp': lambda n: inputs.write_boxes('roofs.shp', ('roof', 'shed'), 10 + n),
    'roofs.prj': lambda n: inputs.write_prj('roofs.prj', n),
    'mask.png': lambda n: inputs.write_png('mask.png', blocky_labels(SIDE, SIDE, seed=n)),
    'mask.pgw': lambda n: inputs.write_world_file('mask.pgw', n),
}
SHARED_OPTIONS = {'area': ['area.shp', None], 'nodata': [None, 'none'], 'bands': [None, [3, 2, 1]]}
IMAGES = ['photo.png', 'outer.vrt']
RARELY = st.sampled_from([False, False, False, True])


class Reruns(RuleBasedStateMachine):
    """A project, whose ``run(out, overwrite)`` a subclass gives."""

    def __init__(self):
        super().__init__()
        self.home, self.truncated, self.variants = os.getcwd(), {}, Counter()
        os.chdir(tempfile.mkdtemp(dir=self.home))
        inputs.write_nested_vrt()
        inputs.write_prj('mask.prj')
        for write in {**IMAGERY_EDITS, **LABEL_EDITS}.values():
            write(0)

    def teardown(self):
        os.chdir(self.home)

    @initialize(data=st.data())
    def start(self, data):
        self.options = {name: data.draw(st.sampled_from(values), name) for name, values in self.choices.items()}
        self.run('out', False)

    @rule(data=st.data(), step=st.integers(1, 3), keeps_time=st.booleans())
    def edit_inputs(self, data, step, keeps_time):
        """Edit some files that the options lead to, with a rerun after each."""
        stems = {Path(value).stem for value in self.options.values() if isinstance(value, str)}
        names = [name for name in sorted(self.edits) if name.partition('.')[0].replace('tile', 'outer') in stems]
        for name in data.draw(st.permutations(names))[:3]:
            self.variants[name] = (self.variants[name] + step) % 4
            # A VRT's tiles go by their sizes and times.
            with inputs.keeping_time(name) if keeps_time and name != 'tile.tif' else nullcontext():
                self.edits[name](self.variants[name])
            self.rerun(data.draw(RARELY))

    @rule(data=st.data(), overwrite=RARELY)
    def change_an_option(self, data, overwrite):
        name = data.draw(st.sampled_from(sorted(self.choices)))
        self.options[name] = data.draw(st.sampled_from(self.choices[name]))
        self.rerun(overwrite)

    @rule(index=st.integers(0, 9), fraction=st.sampled_from([None, 0, 0.5, 0.97]), overwrite=RARELY)
    def damage_an_output(self, index, fraction, overwrite):
        if files := sorted(path for path in Path('out').rglob('*') if path.is_file()):
            path = files[index % len(files)]
            path.unlink() if fraction is None else inputs.truncate(path, fraction)
            self.truncated[path] = fraction is not None and path.read_bytes()
        self.rerun(overwrite)

    @rule(overwrite=st.booleans())
    def rerun(self, overwrite):
        before = inputs.snapshot('out')
        try:
            self.run('out', overwrite)
        except InputError as error:
            assert inputs.snapshot('out') == before
            assert self.may_refuse(overwrite), error
            if not overwrite:  # or else this change would hide whether the next one is seen
                self.rerun(True)
            return
        shutil.rmtree('fresh', ignore_errors=True)
        self.run('fresh', False)
        self.compare()


class PrepareReruns(Reruns):
    edits = {**IMAGERY_EDITS, **LABEL_EDITS}  # noqa: RUF012
    choices = {  # noqa: RUF012
        **SHARED_OPTIONS,
        'images': IMAGES,
        'labels': ['roofs.shp', 'mask.png'],
        'uncovered': ['background', 'ignore'],
    }

    def __init__(self, with_report):
        super().__init__()
        self.with_report = with_report

    def run(self, out, overwrite):
        plan = plan_folder(FolderOptions(**self.options, val_fraction=0))
        (prepare_and_report if self.with_report else prepare)(plan, Path(out), 1, overwrite)

    def may_refuse(self, overwrite):
        """With neither its manifest nor its overview, nothing shows that a folder is a dataset of ours."""
        lost = {path.name for path in self.truncated} | (set() if self.with_report else {'overview.html'})
        return not overwrite or {'dataset.json', 'overview.html'} <= lost

    def compare(self):
        left, right = inputs.contents('out'), inputs.contents('fresh')
        assert sorted(left) == sorted(right)
        for name in left.keys() - {'label_places.npz'}:  # a zip holds the time of writing
            assert left[name] == right[name] or left[name] == right[name].replace(b'fresh', b'out'), name


class PredictReruns(Reruns):
    edits = IMAGERY_EDITS

    def __init__(self, models, with_preview):
        super().__init__()
        self.models = models
        self.choices = {
            **SHARED_OPTIONS,
            'source': IMAGES,
            'model': [0, 1],
            'overlap': [None, 4],
            'min_area': [0, 20],
            'polygons': ['gpkg', 'geojson', None],
            'areas': [True, False],
            'probabilities': [False, True],
            'confidence': [False, True],
            'preview': [False, with_preview],
        }

    def run(self, out, overwrite, **more):
        options = {**self.options, 'model': self.models[self.options['model']], **more}
        predict_scene(**options, out=f'{out}/map.tif', overwrite=overwrite)

    def may_refuse(self, overwrite):
        return not overwrite

    def compare(self):
        """The requested files are there. Any other by-product that is still there belongs to this map too."""
        assert set(os.listdir('fresh')) <= set(os.listdir('out'))
        extra = {name for name in set(os.listdir('out')) - set(os.listdir('fresh')) if '.earlier' not in name}
        if extra - self.damaged():
            for polygons in ('gpkg', 'geojson'):
                self.run('fresh', False, polygons=polygons, areas=True, probabilities=True, confidence=True)
            self.run('fresh', False, preview='map.preview.png' in extra)
        for name in self.damaged() & extra:  # which was not asked for, and is no longer known to be ours
            os.remove(f'out/{name}')
        for path in Path('out').glob('*.earlier*'):
            path.unlink()
        left, right = inputs.contents('out'), inputs.contents('fresh')
        assert [name for name in left if left[name] != right.get(name)] == []

    def damaged(self):
        return {path.name for path, rest in self.truncated.items() if path.exists() and path.read_bytes() == rest}


STEPS = settings(stateful_step_count=8, phases=[Phase.generate])  # shrinking would take minutes
SIZES = pytest.mark.parametrize(('examples', 'is_full'), [(6, False), pytest.param(20, True, marks=pytest.mark.slow)])


@SIZES
def test_prepare_leaves_what_a_fresh_folder_gets(examples, is_full):
    options = settings(STEPS, max_examples=examples)
    run_state_machine_as_test(lambda: PrepareReruns(is_full), settings=options)


@SIZES
def test_predict_leaves_what_a_fresh_folder_gets(model, other_model, examples, is_full):
    options = settings(STEPS, max_examples=examples)
    run_state_machine_as_test(lambda: PredictReruns([model, other_model], is_full), settings=options)
