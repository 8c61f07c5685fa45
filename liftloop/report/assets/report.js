// Sorting, search, pickers and charts. The page reads without this script, and text from data is never parsed as HTML.
const PAGE = 30;
const FOLD_OVER = 10;
const CAMPAIGN_HEIGHT = 34;
const BY_CAMPAIGN = ["evidence", "estimates"];
const NARROW = 440;
const ERRORS_ONLY = 1;
const { names, charts } = JSON.parse(document.getElementById("payload").textContent);
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const byId = (id) => document.getElementById(id);

const drawn = new Map();
let listed = [];

function chartRows(element) {
  const { columns, rows } = charts[element.dataset.chart];
  let chosen = rows;
  if (element.dataset.follows) {
    const picker = element.closest("section").querySelector("[data-picker]");
    const keys = element.dataset.follows === "table" ? listed : [Number(picker.value)];
    chosen = keys.flatMap((key) => rows.filter((row) => row[0] === key));
  }
  return chosen.map((row) => {
    const named = Object.fromEntries(columns.map((column, at) => [column, row[at]]));
    // Vega keeps categories in plain objects, where a name such as "constructor" would clash without the space.
    return { ...named, campaign: `${names[named.key] ?? ""}\u200b` };
  });
}

async function drawNow(element) {
  drawn.get(element).view?.finalize();
  const rows = chartRows(element);
  if (!window.vegaEmbed || !rows.length) {
    const note = document.createElement("p");
    note.className = "note";
    note.textContent = rows.length ? "Run “liftloop report” for a copy with its charts." : "There is nothing to draw.";
    element.replaceChildren(note);
    return;
  }
  const spec = { ...charts[element.dataset.chart].spec, width: element.clientWidth, datasets: { rows } };
  if (BY_CAMPAIGN.includes(element.dataset.chart)) spec.height = CAMPAIGN_HEIGHT * new Set(rows.map((row) => row.key)).size;
  if (spec.width < NARROW) spec.config = { ...spec.config, legend: { ...spec.config.legend, columns: 2 } };
  // `ast` keeps Vega from compiling code, which the page's policy forbids. It warns of empty layers, which are usual.
  const options = { actions: false, renderer: "svg", ast: true, defaultStyle: false, logLevel: ERRORS_ONLY };
  drawn.get(element).view = await window.vegaEmbed(element, spec, options);
}

// One drawing of a chart at a time, and only the latest of those that are waiting.
function draw(element) {
  if (!drawn.has(element)) drawn.set(element, { queue: Promise.resolve() });
  const state = drawn.get(element);
  if (state.waiting) return;
  state.waiting = true;
  element.setAttribute("aria-busy", "true");
  state.queue = state.queue
    .then(() => new Promise((resume) => setTimeout(resume)))
    .then(() => {
      state.waiting = false;
      return drawNow(element);
    })
    .catch(console.error)
    .then(() => element.setAttribute("aria-busy", String(state.waiting)));
}

// Stacks a table that is wider than its place, so that no column is out of sight.
function fit(table) {
  table.classList.remove("stacked");
  if (table.offsetWidth <= table.parentElement.clientWidth) return;
  const titles = all("thead th", table).map((header) => header.textContent);
  for (const cell of all("td:not([colspan])", table)) cell.dataset.label = titles[cell.cellIndex];
  table.classList.add("stacked");
}

function setUpTable(table) {
  const body = table.tBodies[0];
  const rows = [...body.rows].map((element, key) => {
    const flags = all(".flag, .verdict", element).flatMap((label) => [...label.childNodes].map((node) => node.textContent));
    return { element, key, text: [names[key], ...flags].join(" ").toLowerCase() };
  });
  const collator = new Intl.Collator(undefined, { numeric: true, sensitivity: "base" });
  let limit = PAGE;

  function show() {
    const terms = byId("search").value.toLowerCase().split(/\s+/);
    const group = byId("group").value;
    const matching = rows.filter(
      ({ element, text }) => (!group || element.className === group) && terms.every((term) => text.includes(term)),
    );
    const shown = matching.slice(0, limit);
    body.replaceChildren(...shown.map(({ element }) => element));
    fit(table);
    byId("showing").textContent = `Showing ${shown.length.toLocaleString("en")} of ${rows.length.toLocaleString("en")}`;
    byId("more").hidden = shown.length === matching.length;
    byId("more").textContent = `Show all ${matching.length.toLocaleString("en")}`;
    listed = shown.slice(0, PAGE).map(({ key }) => key);
    all('[data-follows="table"]').forEach(draw);
  }

  function filter() {
    limit = PAGE;
    show();
  }

  function sort(header) {
    const column = header.cellIndex;
    const before = header.getAttribute("aria-sort");
    const sign = (before ? before === "descending" : column === 0) ? 1 : -1;
    all("[aria-sort]", table).forEach((other) => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    for (const row of rows) row.value = Number(row.element.cells[column].dataset.v);
    const byName = (a, b) => sign * collator.compare(names[a.key], names[b.key]);
    const byValue = (a, b) => isNaN(a.value) - isNaN(b.value) || sign * (a.value - b.value) || a.key - b.key;
    rows.sort(column === 0 ? byName : byValue);
    show();
  }

  all("thead th", table).forEach((header) => header.addEventListener("click", () => sort(header)));
  byId("search").addEventListener("input", filter);
  byId("group").addEventListener("change", filter);
  byId("more").addEventListener("click", () => {
    limit = Infinity;
    show();
  });
  for (const link of all("[data-group]")) {
    link.addEventListener("click", () => {
      byId("search").value = "";
      byId("group").value = link.dataset.group;
      filter();
    });
  }
  document.querySelector(".controls").hidden = false;
  show();
  table.classList.add("paged");
}

function fold(table) {
  const rows = table.tBodies[0].rows.length;
  if (rows <= FOLD_OVER) return;
  const button = Object.assign(document.createElement("button"), { className: "more", textContent: `Show all ${rows}` });
  button.addEventListener("click", () => {
    table.classList.remove("folded");
    fit(table);
    button.remove();
  });
  table.classList.add("folded");
  table.parentElement.after(button);
}

function setUpPicker(picker) {
  const section = picker.closest("section");
  const show = () => {
    all("[data-panel]", section).forEach((panel) => (panel.hidden = panel.dataset.panel !== picker.value));
    all("table", section).forEach(fit);
    all('[data-follows="picker"]', section).forEach(draw);
  };
  picker.addEventListener("change", show);
  show();
}

for (const section of all("section[data-title]")) {
  const link = Object.assign(document.createElement("a"), { href: `#${section.id}`, textContent: section.dataset.title });
  document.querySelector("nav").append(link);
}
all("#campaign-table").forEach(setUpTable);
all("table:not(#campaign-table)").forEach(fold);
all("[data-picker]").forEach(setUpPicker);
all("table").forEach(fit);
all("details").forEach((details) => details.addEventListener("toggle", () => all("table", details).forEach(fit)));
all(".chart").forEach(draw);

let width = document.body.clientWidth;
addEventListener("resize", () => {
  if (document.body.clientWidth === width || matchMedia("print").matches) return;
  width = document.body.clientWidth;
  all("table").forEach(fit);
  all(".chart").forEach(draw);
});
