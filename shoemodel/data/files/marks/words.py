"""The words by which a column's values are recognised. A word that is not here is asked about."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Values that say that a row is an accidental, and no more.
ACCIDENTAL = _words(
    "accidental rac mark defect damage characteristic feature randomly acquired individual"
)
KINDS = ACCIDENTAL | _words(
    """abrasion blemish burn chip chunk crack crater crevice cut dent embedded flap foreign
    fracture gash glass gouge gravel hole incision inclusion indentation laceration nail nick notch
    pebble perforation pinhole pit puncture rift rip rock schallamach scrape scratch scuff slash
    slice slit split staple stone stonehold tack tear thorn torn
    feathering schnitt kratzer loch riss kerbe coupure rayure trou entaille"""
)
SHAPES = _words(
    """box circle circular curve curved dot ellipse elliptical elongated freehand freeline geometry
    irregular line linear oval point polygon polyline rectangle rectangular round spot square
    straight traced triangle triangular rotated area"""
)
GRADES = _words(
    """excellent great good ok okay fair average avg moderate medium med mid middling normal
    acceptable adequate sufficient satisfactory poor bad high low best worst better worse strong
    weak faint clear unclear distinct indistinct sharp blurred blurry fuzzy certain uncertain sure
    unsure definite confirmed probable possible likely doubtful questionable tentative marginal
    partial limited major minor severe mild slight light heavy simple complex min max minimum
    maximum gut mittel schlecht bon moyen mauvais"""
)
SIZES = _words(
    """tiny small smaller large larger big huge long short wide narrow thin thick deep shallow fine
    coarse horizontal vertical diagonal oblique klein gross petit grand"""
)
UNITS = _words("mm cm um \u03bcm in inch px pixel deg degree x sq")
_FILLERS = _words(
    """a and or with of out hold held object material pattern very fairly extra grade quality level
    confidence star size"""
)
QUALIFIERS = GRADES | SIZES | SHAPES | UNITS | _FILLERS
UNSTATED = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "none", "null"})
UNSPECIFIED = _words("other unknown misc unspecified unclassified undetermined")

# One of these in a remark, or in place of initials, puts the row in doubt.
NOT_ACCIDENTAL = _words(
    """landmark lm ruler scale calibration cal reference ref fiducial origin registration control
    outline ignore exclude excluded delete deleted remove reject rejected skip duplicate dup
    artefact artifact dust dirt noise mould mold manufacturing mfg false fp not mistake error"""
)
PLACES = _words("toe heel tip top bottom end start front back left right centre center corner")
NOT_INITIALS = (
    NOT_ACCIDENTAL | PLACES | _words("yes no ja oui non in out on off new old red lt rt pre tp bg")
)

# Numbers and single letters do not show what they stand for, so their header is heard too.
OWNER_HEADERS = _words(
    """shoe shoeid boot image imageid img file filename scan print photo picture impression exhibit
    specimen foot side"""
)
PLANE_HEADERS = _words("slice frame page channel ch")
CLASS_HEADERS = PLANE_HEADERS | _words("class classification category counter layer")
MEASURE_HEADERS = _words(
    """grade quality score rating confidence conf certainty clarity probability severity rank size
    area length len width height depth diameter radius perim perimeter angle orientation
    theta rotation mm cm px pixel xm ym bx by mean stddev mode min max median intden rawintden
    skew kurt major minor circ feret feretx ferety feretangle minferet ar round solidity minthr
    maxthr value intensity contrast count point lwidth weight"""
)
NUMBERING_HEADERS = _words("id uuid no nr number index idx row selection")
PERSON_HEADERS = _words(
    "examiner analyst annotator observer operator reviewer rater author user initial by who"
)
REMARK_HEADERS = _words("note comment remark description desc observation notiz bemerkung memo")
COLOUR_HEADERS = _words("color colour fill")


def fold(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def plain(text: str) -> str:
    """As ``fold``, and blind to full-width letters and a closing full stop."""
    return fold(unicodedata.normalize("NFKC", text)).rstrip(".")


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", plain(text))


def is_among(word: str, known: frozenset[str]) -> bool:
    """Plurals count."""
    return word in known or (
        len(word) > 3 and bool({word[:-1], word[:-2]} & known) and word.endswith("s")
    )


def mentions(text: str, known: frozenset[str]) -> bool:
    return any(is_among(word, known) for word in words_of(text))


def consists_of(text: str, known: frozenset[str]) -> bool:
    return all(is_among(word, known) for word in words_of(text))
