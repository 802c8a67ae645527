// The list and its chosen cell. Text reaches the page only as textContent or a value, so none of it is markup.
const PAGE = 100;
const KINDS = ["repair", "doubt", "fill", "near"];
const TAGS = [content.hasChances ? "likely error" : "outlying", "doubtful", "gap", "less likely"];
const byId = (id) => document.getElementById(id);
const make = (tag, properties = {}, ...children) => {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
};
const counted = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
const body = byId("cells").tBodies[0];
const headers = [...byId("cells").tHead.rows[0].cells].slice(1);
const FIRST_LEVEL = Number(byId("threshold").value);
const columnBoxes = new Map();
let [sorted, listed, chosen, canKeep] = [entries, [], null, true];

const shownText = (entry) => entry.edit ?? entry.newShown;
const why = (entry) => (entry.outcome === FILL ? "Estimated from the rest of the table." : entry.reason);

// The threshold moves only the line between the likely errors and the less likely ones. A tick of the owner's stays in view.
function isOfKindShown(entry, outcome, level) {
  if (entry.outcome === DOUBT || entry.outcome === FILL) return outcome === "" || Number(outcome) === entry.outcome;
  const isAbove = entry.outcome === REPAIR ? level <= FIRST_LEVEL || entry.strength > level : entry.isTicked || (level < FIRST_LEVEL && entry.strength > level);
  return isAbove && (outcome === "" || Number(outcome) === REPAIR);
}

function ofKindShown() {
  const [outcome, level] = [byId("outcome").value, Number(byId("threshold").value)];
  return sorted.filter((entry) => isOfKindShown(entry, outcome, level));
}

function makeRow(entry) {
  const where = `${entry.inColumn.name} in ${rowInWords(entry.inRow)}`;
  const box = make("input", { type: "checkbox", disabled: Boolean(entry.isFormula), ariaLabel: `Change ${where}` });
  const value = make("input", { type: "text", disabled: Boolean(entry.isFormula), ariaLabel: `New value of ${where}`, placeholder: "empty", spellcheck: false });
  const name = typeof entry.inRow.name === "string" ? entry.inRow.name : "";
  const parts = [
    [box],
    [make("div", { className: "where" }, make("span", { className: "line" }, entry.inRow.line), " ", make("span", {}, name))],
    [entry.inColumn.name],
    [entry.oldShown.trim() ? entry.oldShown : make("span", { className: "line" }, "empty")],
    [value],
    [make("span", { className: `tag ${KINDS[entry.outcome]}` }, TAGS[entry.outcome]), " ", why(entry)],
  ];
  const row = make("tr", { entry, box, field: value, tabIndex: entry.isFormula ? 0 : -1 }, ...parts.map((each) => make("td", {}, ...each)));
  showChoice(row);
  return row;
}

function showChoice(row) {
  const { entry } = row;
  row.box.checked = entry.isTicked;
  if (row.field.value !== shownText(entry)) row.field.value = shownText(entry);
  row.field.ariaInvalid = isInvalid(entry);
  row.className = `${entry.isTicked ? "ticked" : ""} ${entry === chosen ? "chosen" : ""} ${entry.edit === null ? "" : "edited"}`;
}

function showTicks(box, own) {
  const free = own.filter((entry) => !entry.isFormula);
  const count = free.filter((entry) => entry.isTicked).length;
  Object.assign(box, { checked: count > 0 && count === free.length, indeterminate: count > 0 && count < free.length, disabled: !free.length });
  return count;
}

function showTotals() {
  const byColumn = new Map([...columnBoxes.keys()].map((column) => [column, []]));
  for (const entry of ofKindShown()) byColumn.get(entry.column).push(entry);
  for (const [column, own] of byColumn) {
    const box = columnBoxes.get(column);
    box.parentElement.hidden = !own.length;
    box.parentElement.lastChild.textContent = `${showTicks(box, own)}/${own.length}`;
  }
  showTicks(byId("all"), listed);
  const ticked = entries.filter((entry) => entry.isTicked);
  const invalid = ticked.find(isInvalid);
  byId("download").textContent = `Download ${counted(ticked.length, "ticked change")}`;
  byId("trouble").hidden = canKeep && !invalid;
  byId("trouble").textContent = invalid
    ? `The new value of ${invalid.inColumn.name} in ${rowInWords(invalid.inRow)} is not a number.`
    : "This browser will not keep your choices, so download them before you close or reload the page.";
}

function showMore(count) {
  body.append(...listed.slice(body.rows.length, body.rows.length + count).map(makeRow));
  byId("more").hidden = body.rows.length === listed.length;
}

function showList() {
  const [words, column] = [byId("find").value.trim().toLowerCase(), byId("column").value];
  const text = (entry) => (entry.text ??= [rowInWords(entry.inRow), entry.inColumn.name, entry.oldShown, entry.newShown, why(entry)].join(" ").toLowerCase());
  listed = ofKindShown().filter((entry) => (!column || entry.column === Number(column)) && (!words || text(entry).includes(words)));
  body.replaceChildren();
  showMore(PAGE);
  byId("list").scrollTop = 0;
  byId("level").textContent = content.hasChances ? `${Math.round(100 * byId("threshold").value)}%` : byId("threshold").value;
  byId("count").textContent = `${counted(listed.length, "cell")} listed.`;
  choose(listed.includes(chosen) ? chosen : listed[0]);
  showTotals();
}

function showDetail(entry) {
  const chance = entry.strength > 0.99 ? "over 99%" : entry.strength < 0.01 ? "under 1%" : `${Math.round(100 * entry.strength)}%`;
  const facts = [
    content.hasChances && entry.outcome !== FILL && entry.outcome !== DOUBT ? `The chance that it is wrong is ${chance}.` : "",
    entry.range && `In a row like this, 95% of values are from ${entry.range}.`,
  ];
  const key = make("p", { className: "key" });
  if (entry.oldShown.trim()) key.append(make("span", { className: "old" }, "●"), ` ${entry.oldShown} as typed `);
  if (shownText(entry).trim()) key.append(make("span", { className: "new" }, "■"), ` ${shownText(entry)} ${entry.edit === null ? "proposed" : "your value"}`);
  const cells = (entry.inRow.cells ?? []).map((text, column) =>
    make("div", { className: column === entry.column ? "wrong" : "" }, make("dt", {}, content.columns[column].name), make("dd", {}, text)),
  );
  const title = make("h2", {}, `${entry.inColumn.name} in ${rowInWords(entry.inRow)}`);
  byId("detail").replaceChildren(title, ...(entry.plot ? [drawPlot(entry), key] : []), make("p", {}, facts.join(" ")), make("dl", {}, ...cells));
}

function choose(entry) {
  chosen = entry;
  for (const row of body.rows) row.classList.toggle("chosen", row.entry === entry);
  byId("detail").hidden = !entry;
  if (entry) showDetail(entry);
}

function changed(rows = body.rows) {
  for (const row of rows) showChoice(row);
  canKeep = keepChoices();
  showTotals();
  if (chosen) showDetail(chosen);
}

function tickAll(own, isTicked) {
  for (const entry of own) entry.isTicked = isTicked && !entry.isFormula;
  changed();
}

function sortBy(index) {
  const rising = headers[index].ariaSort !== "ascending";
  headers.forEach((header, k) => (header.ariaSort = k !== index ? null : rising ? "ascending" : "descending"));
  const value = (text, entry) => (entry.inColumn.isText || Number.isNaN(readNumber(text, entry.inColumn)) ? text : readNumber(text, entry.inColumn));
  const key = [(each) => each.inRow.line, (each) => each.column, (each) => value(each.oldShown, each), (each) => value(shownText(each), each), (each) => each.index][index];
  const { compare } = new Intl.Collator(undefined, { numeric: true });
  const order = (a, b) => (typeof a === "string") - (typeof b === "string") || (typeof a === "string" ? compare(a, b) : a - b);
  sorted = entries.map((entry) => [key(entry), entry]).sort(([a], [b]) => (rising ? order(a, b) : order(b, a))).map((pair) => pair[1]);
  showList();
}

function onKey(event) {
  const row = event.target.closest("tr");
  const step = { ArrowDown: 1, Enter: 1, ArrowUp: -1, PageDown: 10, PageUp: -10 }[event.key];
  if (event.isComposing) return;
  if (event.key === "Escape" && row.entry.edit !== null) {
    Object.assign(row.entry, { edit: null, isTicked: row.entry.wasTicked ?? row.entry.isTicked });
    changed([row]);
  } else if (step) {
    event.preventDefault();
    if (row.sectionRowIndex + step >= body.rows.length) showMore(PAGE);
    const next = body.rows[Math.max(0, Math.min(row.sectionRowIndex + step, body.rows.length - 1))];
    (next.entry.isFormula ? next : event.target === row.field ? next.field : next.box).focus();
  }
}

// An edit is a change that its author wants, so it ticks its cell.
function onInput(event) {
  const row = event.target.closest("tr");
  if (row.entry.edit === null) row.entry.wasTicked = row.entry.isTicked;
  if (event.target === row.box) row.entry.isTicked = row.box.checked;
  else Object.assign(row.entry, { isTicked: true, edit: row.field.value === row.entry.newShown ? null : row.field.value });
  changed([row]);
}

for (const column of [...new Set(entries.map((entry) => entry.column))].sort((a, b) => a - b)) {
  const { name } = content.columns[column];
  const box = make("input", { type: "checkbox" });
  box.addEventListener("change", () => tickAll(ofKindShown().filter((entry) => entry.column === column), box.checked));
  columnBoxes.set(column, box);
  byId("whole").append(make("label", {}, box, ` ${name} `, make("small")));
  byId("column").append(new Option(name, column));
}
headers.forEach((header, index) => header.replaceChildren(make("button", { onclick: () => sortBy(index) }, header.textContent)));
for (const type of ["click", "focusin"]) {
  body.addEventListener(type, (event) => {
    const entry = event.target.closest("tr")?.entry;
    if (entry && entry !== chosen) choose(entry);
  });
}
body.addEventListener("keydown", onKey);
body.addEventListener("input", onInput);
byId("all").addEventListener("change", () => tickAll(listed, byId("all").checked));
byId("controls").addEventListener("input", showList);
byId("more").addEventListener("click", () => showMore(5 * PAGE));
byId("list").addEventListener("scroll", ({ target }) => target.scrollTop + 2 * target.clientHeight > target.scrollHeight && showMore(PAGE));
byId("download").addEventListener("click", download);
byId("reset").addEventListener("click", () => {
  if (!confirm("Forget all your ticks and edits?")) return;
  for (const entry of entries) Object.assign(entry, { isTicked: isProposed(entry), edit: null });
  changed();
});
document.addEventListener("keydown", (event) => {
  if ((event.ctrlKey || event.metaKey) && event.key === "s") event.preventDefault(), download();
});
body.style.setProperty("--digits", `${String(entries.reduce((most, entry) => Math.max(most, entry.inRow.line), 0)).length}ch`);
restoreChoices();
byId("review").hidden = false;
showList();
