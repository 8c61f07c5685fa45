"""What ad platforms call their columns, in English and some other languages.

Within each tuple, the better choice comes first.
"""

from collections.abc import Sequence

from liftloop.readers.reports.currencies import without_currency

# fmt: off
CAMPAIGN = (
    "campaign", "campaign name", "kampagne", "kampagnenname", "campaña", "nombre de la campaña",
    "campagne", "nom de la campagne", "campanha", "nome da campanha", "campagna",
    "nome della campagna", "campagnenaam", "campaign id",
)
AD_SET = (
    "ad set name", "ad set", "adset name", "ad group", "ad group name", "anzeigengruppe",
    "name der anzeigengruppe", "anzeigengruppenname", "grupo de anuncios", "grupo de anúncios",
    "nombre del conjunto de anuncios", "nome do conjunto de anúncios", "groupe d'annonces",
    "nom de l'ensemble de publicités", "ad set id", "ad group id",
)
AD = (
    "ad name", "ad", "anzeigenname", "name der anzeige", "nombre del anuncio", "nome do anúncio",
    "nom de la publicité", "ad id", "keyword", "search term",
)
SEGMENT = (
    "device", "impression device", "device platform", "platform", "placement", "network",
    "network (with search partners)", "age", "gender", "country", "region", "hour of the day",
    "gerät", "dispositivo", "appareil",
)
# Segments of the conversions alone, over which spend is not divided.
ACTION = (
    "conversion action", "conversion action name", "conversion name", "conversion category",
    "conversion source", "action type", "days to conversion", "conversion-aktion",
    "acción de conversión", "action de conversion", "ação de conversão",
)
VENDOR = ("platform", "ad platform", "channel", "source", "data source", "vendor")
META_SPEND = (
    "amount spent", "ausgegebener betrag", "importe gastado", "montant dépensé", "valor usado",
    "valor gasto", "importo speso", "besteed bedrag",
)
GOOGLE_SPEND = ("cost", "kosten", "coste", "costo", "coût", "custo")
SPEND = (*META_SPEND, *GOOGLE_SPEND, "spend", "ad spend", "total spent")
VALUE = (
    "conv. value", "conversion value", "total conv. value", "purchases conversion value",
    "purchase conversion value", "website purchases conversion value", "purchase value",
    "attributed revenue", "attributed value", "attributed sales", "conversions value",
    "conv.-wert", "conversion-wert", "conversion-wert für käufe", "valor de conv.", "valor conv.",
    "valor de conversión de compras", "valeur de conv.", "valeur de conversion des achats",
    "valor de conversão da compra", "valore conv.", "all conv. value",
)
RESULTS = ("results", "ergebnisse", "resultados", "résultats", "risultati", "resultaten")
COUNT = (
    "conversions", "purchases", "website purchases", "attributed conversions", "conversiones",
    "conversões", "conversioni", "conversies", "käufe", "compras", "achats", "acquisti",
    "aankopen", *RESULTS, "leads", "all conv.",
)
RESULT_KIND = (
    "result indicator", "result type", "ergebnisindikator", "ergebnistyp",
    "indicador de resultado", "indicador de resultados", "tipo de resultado",
    "indicateur de résultats", "type de résultat", "indicatore di risultato",
)
CURRENCY = (
    "currency code", "currency", "account currency", "währungscode", "währung", "código de moneda",
    "divisa", "moneda", "code de la devise", "devise", "código da moeda", "moeda", "valuta",
)
CAMPAIGN_TYPE = (
    "campaign type", "objective", "kampagnentyp", "ziel", "tipo de campaña", "objetivo",
    "type de campagne", "objectif", "tipo de campanha", "tipo di campagna",
)
DAY = ("day", "tag", "día", "dia", "jour", "giorno", "dag")
DATE = ("date", "datum", "fecha", "data")
WEEK = ("week", "woche", "semana", "semaine", "settimana", "week start", "week of", "week starting")
WEEK_END = ("week end", "week ending")
MONTH = ("month", "monat", "mes", "mois", "mês", "mese", "maand")
REPORTING_PERIODS = (
    ("reporting starts", "reporting ends"), ("date start", "date stop"),
    ("berichtsstart", "berichtsende"), ("berichtsbeginn", "berichtsende"),
    ("inicio del informe", "fin del informe"), ("début des rapports", "fin des rapports"),
    ("início dos relatórios", "término dos relatórios"), ("period start", "period end"),
    ("inizio dei report", "fine dei report"), ("first day", "last day"),
)
# These may as well be the days on which a campaign runs, so they count only once one is named.
OTHER_PERIODS = (("start", "end"), ("start date", "end date"), ("from", "to"))
# fmt: on


def positions_of(names: Sequence[str], header: Sequence[str]) -> list[int]:
    """Where a header has any of these names, in their order. Currencies in names do not count."""
    folded = [without_currency(column).replace("’", "'") for column in header]
    wanted = dict.fromkeys(map(without_currency, names))
    return [at for name in wanted for at, column in enumerate(folded) if column == name]


def first_named(names: Sequence[str], header: Sequence[str]) -> str | None:
    """The header's spelling of the first of these names that it has."""
    return next((header[at] for at in positions_of(names, header)), None)


def is_named(column: str, names: Sequence[str]) -> bool:
    """Whether a column has one of these names."""
    return bool(positions_of(names, [column]))


def period_columns(header: Sequence[str], one: str | None = None) -> tuple[str, str] | None:
    """The columns of each row's first and last day; if `one` is given, the pair that has it."""
    for pair in REPORTING_PERIODS + (OTHER_PERIODS if one else ()):
        first, last = (first_named([name], header) for name in pair)
        if first and last and (one is None or is_named(one, pair)):
            return first, last
    return None
