import pytest

from mmrs import InputError
from mmrs.prepare.labels.class_file import ClassEntry, read_class_file

CLEAN = 'name,value,colour\nforêt,1,#00ff00\nroad,2,#6EC1E4\n'
EXPECTED = [ClassEntry('forêt', 1, (0, 255, 0)), ClassEntry('road', 2, (110, 193, 228))]


def read(tmp_path, content, encoding=None):
    path = tmp_path / 'classes.txt'
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_class_file(path, encoding)


@pytest.mark.parametrize(
    'content',
    [
        *(CLEAN.encode(encoding) for encoding in ('utf-8', 'utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32')),
        *(CLEAN.replace(',', separator) for separator in (';', '\t', '|', ' , ')),
        *(CLEAN.replace('\n', ending) for ending in ('\r\n', '\r', '\n\n', ',,\n,,\n')),
        CLEAN.replace('ê', 'e\u0302'),
        CLEAN.replace('road,2', 'road\0,2E+00'),
        CLEAN.partition('\n')[2],
        'sep=;\nLand cover;;\n' + CLEAN.replace(',', ';'),
        'COLOR,Class Name,ID,notes\n"0,255,0",forêt,1.0,x\n"rgb(110, 193, 228)",road,02,\n',
        'Value;Name;R;G;B\n1,0;forêt;0;255;0\n2,0;road;110;193;228',
        '[{"Name": "forêt", "id": 1, "color": [0, 255, 0]}, {"name": "road", "value": "2", "colour": "6ec1e4"}]',
        '{"classes": {"1": {"title": "forêt", "color": "#00FF00"}, "2": {"title": "road", "color": "#6EC1E4"}}}',
    ],
)
def test_every_encoding_and_layout_gives_the_same_classes(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize('content', ['soil\nroad\n', 'Name\nsoil\nroad', '["soil", "road"]'])
def test_names_alone(tmp_path, content):
    assert read(tmp_path, content) == [ClassEntry('soil'), ClassEntry('road')]


def test_a_code_page_is_asked_for_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r'line 2.*--encoding cp1252'):
        read(tmp_path, CLEAN.encode('cp1252'))
    assert read(tmp_path, CLEAN.encode('cp1252'), 'cp1252') == EXPECTED


@pytest.mark.parametrize(
    ('content', 'message'),
    [
        ('', 'lists 0 classes'),
        ('value,colour\n1,#000000', 'no column of class names'),
        (b'PK\x03\x04', 'workbook'),
        ('[{"name": "a",}]', 'not valid JSON'),
        (CLEAN.replace('2,', '1,'), 'gives the same value to several classes: 1'),
        (CLEAN.replace('2,', '2.5,'), "line 3: the value '2.5'"),
        (CLEAN.replace('#6EC1E4', 'blue'), "line 3: 'blue' is not a colour"),
        (CLEAN.replace('#6EC1E4', '1,2,3'), 'line 3 has more cells'),
        (CLEAN + 'Total\n', 'line 4 has no value'),
        (''.join(f'c{number}\n' for number in range(256)), 'lists 256 classes'),
    ],
)
def test_errors_name_their_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
