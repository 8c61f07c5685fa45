"""What is written in each code page, for `code_pages` to judge a reading by."""

import re
from typing import NamedTuple

# Each text holds the letters beyond ASCII of one language.
_WESTERN = (
    "àâçéèêëîïôùûüÿœæ",  # French
    "äöüßé",  # German
    "áéíóúñü",  # Spanish
    "áàâãçéêíóôõú",  # Portuguese
    "àèéìòóù",  # Italian
    "àçèéíïòóúü",  # Catalan
    "æøåéô",  # Danish, Norwegian
    "åäöéšž",  # Swedish, Finnish
    "éèëïöüó",  # Dutch
    "áðéíóúýþæö",  # Icelandic
    "áéíóúšž",  # names from further east
)
_CENTRAL = (
    "ąćęłńóśźż",  # Polish
    "áčďéěíňóřšťúůýž",  # Czech
    "áäčďéíĺľňóôŕšťúýž",  # Slovak
    "áéíóöőúüű",  # Hungarian
    "ăâîşţ",  # Romanian
    "čćđšž",  # Croatian, Slovene
    "äöüßé",  # German
)
LATIN = {
    "cp1252": _WESTERN,
    "cp1250": _CENTRAL,
    "cp1254": ("çğıöşüâîû",),  # Turkish
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž"),  # Lithuanian, Latvian, Estonian
    "iso8859_2": _CENTRAL,
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
MISPLACED_ACCENT = re.compile(
    r"ì\B|ù\B|ñ(?![aeiouáéíóú])|è[aeiouáí]|œ(?![cdinstu])|þ\b|\bð|\bğ|\Bà[aeiouy]|[bcf-np-tv-z]ź"
)
ODD_ACCENT = re.compile(r"[ýþðŕĺÿ]|õ(?!e)|[æêû]\b|ã(?![eos]|\b)|ò\B|\bè\B")

# The letters of other scripts, from the most frequent on.
_CYRILLIC = "оаеинтрслвкпмдуяіызбгьчйхжцюшщфэїєъёјљњћђџўґ"
OTHER = {
    "cp1251": _CYRILLIC,
    "cp1253": "αοιετνρσκπμηυλςίόάέδγήωχθύφώβξζψϊϋΐΰ",
    "cp1255": "יוהלמרתבאשנעםדקחפסכגןטצזךףץ",
    "cp1256": "اليمونرتبةعدسفهقكأحجیشصطىخإضزثذغکءئظآؤپگچژ",
    "cp874": "านรอกเง่ม้ัยลวดีทิสตะปบคหแพขจไช์ุใืูโ็ำึผถซศณธษภญฟฉฐฤฮฝ๊ๆฎฏ๋ฒฑฆฬฯ",
    "koi8_r": _CYRILLIC,
    "cp866": _CYRILLIC,
}
# Final forms inside a word and the reverse, and letters that open no word.
MISPLACED_LETTER = re.compile(r"[ςםןךףץة]\B|[מנכצ]\b|\b[ыьъ]|[άέήίόύώ].*[άέήίόύώ]")

JOINERS = "\u00a0\u00ad’‘´–—·®™…"  # the symbols that may stand between two letters
SYMBOLS = JOINERS + "€£¥¢°©§µ¹²³¼½¾×÷±¿¡ºª№“”„‚«»‹›•‰،؟"
# Symbols that touch a word on the wrong side, or that come in a run.
ODD_SYMBOL = re.compile(
    r"[¹³¼½¾£¥]\w*[a-zà-ÿ]|[a-z]{2}[¹³¼½¾¿¡±]|[a-z][‚„·]|[¢§µ¹²³¼½¾×÷±¿¡ºª°][^\0-\x7f]|‚[a-z]"
)


class Script(NamedTuple):
    """An East Asian script.

    Attributes:
        standard: The encoding whose codes tell common characters from rare ones.
        common_codes: The first and last code of each run of common characters.
        frequent: Some of the most frequent characters.
    """

    standard: str
    common_codes: tuple[tuple[int, int], ...]
    frequent: str


_KANA = "".join(map(chr, (*range(ord("ぁ"), ord("ん") + 1), *range(ord("ァ"), ord("ー") + 1))))
_CHINESE = (
    "的一是不了在人有我他中大上为為个個国國到以要时時会會生年地出下新日月天用方市公司行分成家"
    "品金高本名期城北京海南西东東州山春夏秋冬季节節活动動促销銷广廣告优優惠对對照组組实實验驗"
    "测測试試户戶客员員收入额額订訂单單男女区區店电電商买買价價号號数數量类類型台"
)
EAST_ASIAN = {
    "gbk": Script("gb2312", ((0xA1A1, 0xA3FE), (0xA8A1, 0xA8BA), (0xB0A1, 0xD7F9)), _CHINESE),
    "cp932": Script("shift_jis", ((0x8140, 0x8396), (0x889F, 0x9872)), _KANA + _CHINESE),
    "cp949": Script(
        "euc_kr",
        ((0xA1A1, 0xA3FE), (0xB0A1, 0xC8FE)),
        "이다는의에가을하고지기로한서사리자도대시인수정일부상전아스어구주제국원성해장보동신경"
        "조여남우문화소연비트공무개광군그금객년매봄세실역용울월할험행회프모션벤캠페산천품액출",
    ),
    "cp950": Script("big5", ((0xA140, 0xA2FE), (0xA440, 0xC67E)), _CHINESE),
}
