// The page: it follows the server, and sends it rows. All text goes in as text, never as markup.
import { bandFigure, element, marginalFigure } from "./figures.js";
import { byId, field, firstInput, inWords, post } from "./forms.js";
import { plateCount, showPending, showPlate } from "./pending.js";

const POLL_MS = 1000;
let shown = null; // the picture on display
let unanswered = null; // a row whose reply never came, with the key under which to retry it
let conditions = ""; // those entered for the next experiment, as a query
let advised = []; // what the form's designs were last filled in with
let sending = false;
let latestRequest = 0;

// What the advice is asked for: the conditions, and the size of a plate if one is open.
function query() {
  const parts = new URLSearchParams(conditions);
  if (plateCount()) parts.set(shown.count_name, plateCount());
  return parts;
}

async function refresh() {
  const request = ++latestRequest;
  let trouble = "";
  try {
    const response = await fetch(`page.json?${query()}`, { headers: { "If-None-Match": shown?.version ?? "" } });
    const body = response.status === 204 ? null : await response.json();
    if (request !== latestRequest) return;
    if (!response.ok) trouble = body.error;
    else if (body) show(body);
  } catch {
    trouble = "The server does not answer. Start stopwise serve again; recorded rows are safe in the file.";
  }
  if (byId("trouble").textContent !== trouble) byId("trouble").textContent = trouble;
  byId("trouble").hidden = !trouble;
  byId("campaign").classList.toggle("stale", Boolean(trouble));
}

function show(picture) {
  const isFirst = !shown;
  shown = picture;
  byId("campaign").hidden = false;
  document.title = `${picture.problem}: stopwise`;
  byId("problem").textContent = picture.problem;
  byId("progress").textContent = `${picture.stage} of at most ${picture.horizon} experiments, in ${picture.file}`;
  byId("advice").classList.toggle("stop", picture.stop);
  byId("verdict").textContent = picture.verdict;
  byId("why").textContent = picture.why;
  byId("account").replaceChildren(...picture.account.flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
  byId("warnings").replaceChildren(...picture.warnings.map((text) => element("li", `Warning: ${text}`)));
  byId("warnings").hidden = !picture.warnings.length;
  if (isFirst) byId("fields").replaceChildren(...picture.fields.map((each, index) => field(each, `field${index}`)));
  if (isFirst || !isBeingFilledIn()) showAdvised();
  if (isFirst) firstToFill().focus();
  showPending(picture, refresh);
  showPlate(picture, new URLSearchParams(conditions), refresh);
  showFigures();
  showRows();
  showForecast(picture);
}

function showFigures() {
  byId("fit").hidden = !shown.bands.length;
  fill(byId("bands"), shown.bands, bandFigure);
  fill(byId("marginals"), shown.marginals, marginalFigure);
}

// A figure is drawn at the width that the layout gives it, so that its text keeps its size.
function fill(container, items, draw) {
  container.replaceChildren(...items.map(() => element("figure")));
  items.forEach((item, index) => {
    const figure = container.children[index];
    figure.append(...draw(item, figure.clientWidth));
  });
}

function showRows() {
  const names = ["row", ...shown.fields.map((each) => each.name), "doubt"];
  byId("columns").replaceChildren(element("tr", ...names.map((name) => element("th", name))));
  const lines = shown.rows.map((row) => {
    const cells = [row.number, ...shown.fields.map(({ name, kind }) => inWords(row.values[name], kind)), row.doubt ?? ""];
    const line = element("tr", ...cells.map((cell) => element("td", String(cell))));
    line.classList.toggle("doubtful", Boolean(row.doubt));
    line.classList.toggle("pending", row.pending.length > 0);
    return line;
  });
  byId("rows").replaceChildren(...lines.reverse());
  const some = lines.length < shown.stage ? ` These are ${lines.length} of ${shown.stage}, with all the doubtful and pending ones.` : "";
  byId("rows-note").textContent = shown.stage ? `Latest first. To correct a row, edit the file.${some}` : "None yet.";
}

async function showForecast(picture) {
  byId("forecast").textContent = "simulating…";
  const reply = await fetch(`forecast?${conditions}`).then((response) => response.json()).catch(() => ({}));
  if (picture === shown) byId("forecast").textContent = reply.text ?? "not known";
}

const control = (index) => byId("form").elements[`field${index}`];
const focusable = (index) => firstInput(control(index));
const firstToFill = () => focusable(shown.fields.findIndex((each) => each.kind !== "design"));

// New advice must not change the design beside a reading that is already typed.
function isBeingFilledIn() {
  return shown.fields.some(({ kind }, index) => kind !== "condition" && control(index).value !== (advised[index] ?? ""));
}

function showAdvised() {
  advised = shown.fields.map((each) => each.advised);
  advised.forEach((value, index) => value !== undefined && (control(index).value = value));
}

function readConditions() {
  const entries = shown.fields.map(({ name, kind }, index) => [name, kind === "condition" && control(index).value.trim()]);
  conditions = String(new URLSearchParams(entries.filter(([, value]) => value)));
}

function answer(text, failed = false, name = null) {
  byId("reply").textContent = text;
  byId("reply").classList.toggle("failed", failed);
  shown.fields.forEach((each, index) => {
    focusable(index).setAttribute("aria-invalid", each.name === name);
    if (each.name === name) focusable(index).focus();
  });
}

async function record() {
  const entries = shown.fields.map((each, index) => [each.name, control(index).value.trim()]);
  const empty = entries.find(([, value]) => !value);
  if (empty) return answer(`Give a value for ${empty[0]}.`, true, empty[0]);
  const body = JSON.stringify(Object.fromEntries(entries));
  if (unanswered?.body !== body) unanswered = { body, key: crypto.randomUUID() };
  const reply = await post("measurements", body, "Record", unanswered.key);
  // The key outlasts a refusal, since an earlier try whose reply was lost may have recorded the row.
  if (reply.error) return answer(reply.error, true, reply.field);
  unanswered = null;
  byId("form").reset();
  readConditions();
  showAdvised();
  await refresh();
  answer(`Recorded ${entries.map((entry) => entry.join(" = ")).join(", ")}.`);
  firstToFill().focus();
}

byId("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  if (sending) return;
  sending = true;
  await record().finally(() => (sending = false));
});
byId("form").addEventListener("change", () => {
  const before = conditions;
  readConditions();
  if (conditions !== before) refresh();
});
addEventListener("resize", () => shown && showFigures());
for (;;) {
  if (!sending) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
