"""Text that is not UTF-8 is read in the code page that it shows, or refused with the choices."""

import pytest

from liftloop.readers.formats.encodings import EncodingError
from liftloop.readers.request import Field
from tests.readers.reading import Folder, cut, read, written

FIELDS = [Field("n", "n", "text"), Field("label", "label", "text")]
RECOGNISED = [
    ("cp1252", ["Soldes été"]),
    ("cp1252", ["Crème brûlée", "À bientôt", "Cœur d’été"]),
    ("cp1252", ["Zürich", "Größe", "ÜBER 50 €"]),
    ("cp1252", ["Campaña", "¡Envío gratis!", "Promoção", "São Paulo", "1º"]),
    ("cp1252", ["Tromsø", "Århus", "Hämeenlinna", "Þórshöfn"]),
    ("cp1252", ["£5 off", "Sale – “final”", "Brand™", "1\u00a0234", "20 m²"]),
    ("cp1250", ["Wrocław", "Łódź", "Wyprzedaż"]),
    ("cp1250", ["Příbram", "Děti", "Jarní výprodej"]),
    ("cp1251", ["Летняя скидка"]),
    ("cp1251", ["Москва", "контроль", "тест"]),
    ("cp1251", ["Київ", "Знижка"]),
    ("koi8_r", ["Летняя скидка", "Москва"]),
    ("cp1253", ["Αθήνα", "Καλοκαιρινές εκπτώσεις"]),
    ("cp1254", ["İndirim", "Kış kampanyası", "Muğla"]),
    ("cp1255", ["מבצע קיץ", "ירושלים", "תל אביב"]),
    ("cp1256", ["عرض الصيف", "الرياض", "القاهرة"]),
    ("cp874", ["กรุงเทพ", "ลดราคา", "เชียงใหม่"]),
    ("gbk", ["春季促销", "对照组", "北京"]),
    ("cp932", ["春のセール", "東京"]),
    ("cp949", ["봄 세일", "서울", "대조군"]),
    ("cp950", ["春季促銷", "對照組", "台北"]),
    ("mac_roman", ["Zürich", "Soldes été", "München"]),
]


def labelled(folder, labels, encoding):
    lines = "".join(f"{number};{label}\r\n" for number, label in enumerate(labels))
    return written(folder, f"n;label\r\n{lines}".encode(encoding))


@pytest.mark.parametrize(("encoding", "labels"), RECOGNISED)
def test_a_code_page_is_recognised_with_a_notice(tmp_path, encoding, labels):
    path = labelled(tmp_path, labels, encoding)
    assert read(path, FIELDS)["label"].to_pylist() == labels
    [notice] = cut(path, FIELDS).notices
    assert f"read as {encoding}" in notice


def test_utf8_and_a_declared_code_page_need_no_notice(tmp_path):
    assert not cut(labelled(tmp_path, ["été"], "utf-8"), FIELDS).notices
    assert not cut(labelled(tmp_path, ["été"], "cp1252"), FIELDS, encoding="cp1252").notices


def test_the_first_accent_may_come_late(tmp_path, small_blocks):
    labels = ["plain"] * 200 + ["Genève"]
    assert read(labelled(tmp_path, labels, "cp1252"), FIELDS)["label"].to_pylist() == labels


def test_ambiguous_text_is_refused_with_the_choices_only_where_it_is_read(tmp_path):
    path = labelled(tmp_path, ["да"], "cp1251")
    with pytest.raises(EncodingError, match=r"several code pages.*cp1251 reads 'да'.*encoding = "):
        read(path, FIELDS)
    assert len(read(path, FIELDS[:1])) == 1


def test_the_configs_labels_show_the_code_page(tmp_path):
    section = {"path": "t.csv", "unit": "id", "arm": "arm", "control": "Б", "outcome": "y"}
    folder = Folder(tmp_path, experiments=section)
    folder.write({"t.csv": "id,arm,y\n1,А,1\n2,Б,2\n".encode("cp1251")})
    assert folder.rows("2026-W02", "arm") == [("А",), ("Б",)]
