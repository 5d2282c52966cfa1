// Experiments whose results come later: starting a plate of them, and entering each result.
import { element } from "./figures.js";
import { byId, field, firstInput, inWords, make, post } from "./forms.js";

const USUAL_COUNT = 8;
const isSetting = ({ kind }) => kind === "design" || kind === "condition";
const pairs = (entries) => entries.map((entry) => entry.join(" = ")).join(", ");
let latest = null; // the page's picture, its conditions, and how to renew it
let isEdited = false; // whether the plate differs from the advice, and so must stay as it is
let isStarted = false; // whether it is being recorded, so that no other is to be chosen
let offeredAt = null; // the stage at which the plate last opened by itself

function say(place, text, failed = false) {
  place.textContent = text;
  place.classList.toggle("failed", failed);
}

// Calls `send` when the form is submitted, unless it is still at work.
function onSubmit(form, send) {
  let sending = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (sending) return;
    sending = true;
    await send().finally(() => (sending = false));
  });
}

// A row's form stays in place for as long as the row is the same, so that what is typed into it outlasts new advice.
export function showPending(picture, refresh) {
  const list = byId("pending-rows");
  const rows = new Map(picture.rows.filter((row) => row.pending.length).map((row) => [JSON.stringify([row.number, row.values]), row]));
  for (const form of [...list.children]) if (!rows.has(form.dataset.row)) form.remove();
  [...rows].forEach(([key, row], place) => {
    if (list.children[place]?.dataset.row === key) return;
    list.insertBefore(resultForm(picture.fields, row, refresh), list.children[place] ?? null).dataset.row = key;
  });
  byId("pending").hidden = !rows.size;
  byId("pending-title").textContent = `Waiting for the results of ${rows.size} experiment${rows.size === 1 ? "" : "s"}`;
  if (!rows.size) say(byId("pending-reply"), "");
}

function resultForm(fields, row, refresh) {
  const awaited = fields.filter(({ name }) => row.pending.includes(name));
  const known = fields.filter((each) => !awaited.includes(each));
  const described = pairs(known.map(({ name, kind }) => [name, inWords(row.values[name], kind)]));
  const fault = make("p", { role: "alert", hidden: true });
  const form = make(
    "form",
    { autocomplete: "off", ariaLabel: `Row ${row.number}` },
    make("p", { className: "experiment" }, element("strong", `Row ${row.number}`), described && `: ${described}`),
    ...awaited.map((each, index) => field({ ...each, hint: "", pending: null }, `field${index}`)),
    element("button", "Save"),
    fault,
  );
  onSubmit(form, async () => {
    const control = (index) => form.elements[`field${index}`];
    const given = awaited.map(({ name }, index) => [name, control(index).value.trim()]).filter(([, value]) => value);
    // The design goes along, so that the result is refused if another row has taken this number meanwhile.
    const settings = known.filter(isSetting).map(({ name }) => [name, row.values[name]]);
    const body = JSON.stringify(Object.fromEntries([...settings, ...given]));
    const reply = await post(`measurements/${row.number}`, body, "Save");
    fault.hidden = !reply.error;
    if (reply.error) {
      say(fault, reply.error, true);
      return firstInput(control(Math.max(0, awaited.findIndex(({ name }) => name === reply.field)))).focus();
    }
    if (form.contains(document.activeElement)) form.nextElementSibling?.querySelector("input, select").focus();
    say(byId("pending-reply"), `Row ${row.number}: recorded ${pairs(given)}.`);
    await refresh();
  });
  return form;
}

// The number of designs that the open plate asks for, as it was entered.
export const plateCount = () => (byId("plate").open && !isStarted && byId("count")?.dataset.entered) || "";

export function showPlate(picture, conditions, refresh) {
  latest = { picture, conditions, refresh };
  const isPolicysOwn = picture.count === null && picture.plate.length > 1 && !picture.would_wait;
  if (isPolicysOwn && offeredAt !== picture.stage && !byId("plate").open) {
    offeredAt = picture.stage;
    byId("plate").open = true;
  }
  if (byId("wells") && !isEdited && !isStarted) showWells();
}

function showWells() {
  const { picture, conditions } = latest;
  const settings = picture.fields.filter(isSetting);
  const isCurrent = picture.count === Number(plateCount());
  const wells = (isCurrent ? picture.plate : []).map((design, place) => {
    const controls = settings.map((each, index) => field({ ...each, hint: "" }, `well${place}-${index}`));
    const well = element("fieldset", element("legend", picture.plate_labels[place]), ...controls);
    settings.forEach(({ name }, index) => (well.elements[index].value = design[name] ?? conditions.get(name) ?? ""));
    return well;
  });
  byId("wells").style.setProperty("--columns", settings.length);
  byId("wells").replaceChildren(...wells);
  byId("start").disabled = !wells.length;
  const how = "Change any that you will run otherwise. Start records them all as pending.";
  say(byId("plate-reply"), !isCurrent ? "Choosing the designs…" : picture.stop ? "The advice is to start nothing more." : how);
}

function plateForm() {
  const count = make("input", { type: "text", id: "count", inputMode: "numeric", value: USUAL_COUNT });
  count.dataset.entered = count.value;
  const wells = make("div", { id: "wells" });
  const form = make(
    "form",
    { autocomplete: "off" },
    make("label", {}, element("span", "How many"), count),
    wells,
    make("p", { id: "plate-reply", role: "status" }),
    make("button", { id: "start" }, "Start"),
  );
  count.addEventListener("change", () => {
    if (!/^[1-9]\d*$/.test(count.value.trim())) return say(byId("plate-reply"), "Give a whole number, 1 or more.", true);
    count.dataset.entered = count.value.trim();
    askForPlate();
  });
  // Enter in this field asks for designs, and must not start those that are shown.
  count.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    count.blur();
  });
  wells.addEventListener("input", () => (isEdited = true));
  onSubmit(form, start);
  return form;
}

function askForPlate() {
  isEdited = isStarted = false;
  showWells();
  return latest.refresh();
}

// Each well has its own key, so that pressing Start again after a failure adds only the rows that are lacking.
async function start() {
  const { fields } = latest.picture;
  const readings = fields.filter((each) => !isSetting(each)).map(({ name, pending }) => [name, pending]);
  const wells = [...byId("wells").children];
  const empty = wells.flatMap((well) => [...well.elements]).find((control) => !control.value.trim());
  empty?.focus();
  if (empty) return say(byId("plate-reply"), "Fill in every field first.", true);
  isStarted = true;
  for (const [place, well] of wells.entries()) {
    if (well.disabled) continue;
    const settings = fields.filter(isSetting).map(({ name }, index) => [name, well.elements[index].value.trim()]);
    const body = JSON.stringify(Object.fromEntries([...settings, ...readings]));
    const reply = await post("measurements", body, "Start", (well.dataset.key ??= crypto.randomUUID()));
    const earlier = place ? " Those before it are recorded." : "";
    if (reply.error) return say(byId("plate-reply"), `No. ${place + 1}: ${reply.error}${earlier}`, true);
    well.disabled = true;
  }
  byId("plate").open = false;
  await latest.refresh();
  byId("pending-rows").querySelector("input, select")?.focus();
}

byId("plate").addEventListener("toggle", () => {
  if (!byId("plate").open) return latest.refresh();
  if (!byId("wells")) byId("plate").append(plateForm());
  const { count, plate } = latest.picture;
  if (count === null && plate.length > 1) byId("count").value = byId("count").dataset.entered = plate.length;
  askForPlate();
});
