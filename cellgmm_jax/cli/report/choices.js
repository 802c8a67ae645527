// The entries, the owner's ticks and edits, and their download.
const [REPAIR, DOUBT, FILL, NEAR_MISS] = [0, 1, 2, 3];
const content = JSON.parse(document.getElementById("content").textContent);
const isProposed = (entry) => entry.outcome === REPAIR || entry.outcome === FILL;
const entries = content.entries.outcome.map((_, index) => {
  const entry = { index, plot: content.plots[index], edit: null };
  for (const name in content.entries) entry[name] = content.entries[name][index];
  return Object.assign(entry, { isTicked: isProposed(entry), inRow: content.rows[entry.row], inColumn: content.columns[entry.column] });
});

function rowInWords(row) {
  return typeof row.name === "string" ? `${row.name} (row ${row.line})` : `row ${row.line}`;
}

// NaN for text that is no number. With one mark alone, that is the decimal mark unless the column groups by it.
function readNumber(text, column) {
  let digits = text.replace(column.prefix.trim(), "").replace(column.suffix.trim(), "").replace(/[\s%'’]/g, "");
  const other = column.decimal === "." ? "," : ".";
  if (digits.includes(column.decimal) || (column.group === other && /[.,]\d{3}$/.test(digits))) digits = digits.replaceAll(other, "");
  return /\d/.test(digits) ? Number(digits.replace(",", ".").replace("−", "-")) : NaN;
}

function isInvalid(entry) {
  if (!entry.edit || entry.inColumn.isText || /^\s*([<>≤≥~].*|n\/?a|nan|null|-|\?|)\s*$/i.test(entry.edit)) return false;
  return !Number.isFinite(readNumber(entry.edit, entry.inColumn));
}

function newText(entry) {
  if (entry.edit === null) return entry.new;
  const [text, column] = [entry.edit.trim(), entry.inColumn];
  if (column.suffix.trim() === "%" && /\d$/.test(text)) return text + column.suffix;
  return column.levels.find((level) => level.trim() === text) ?? text;
}

// Only what differs from the proposal is kept. It returns whether the browser allowed that.
function keepChoices() {
  const own = entries.filter((entry) => entry.isTicked !== isProposed(entry) || entry.edit !== null);
  try {
    localStorage.setItem(`cellgmm ${content.key}`, JSON.stringify(own.map((each) => [each.index, +each.isTicked, each.edit])));
    return true;
  } catch {
    return false;
  }
}

function restoreChoices() {
  try {
    for (const [index, isTicked, edit] of JSON.parse(localStorage.getItem(`cellgmm ${content.key}`) ?? "[]")) {
      Object.assign(entries[index], { isTicked: Boolean(isTicked), edit });
    }
  } catch {
    // The first change will say that choices cannot be kept.
  }
}

// Text that a spreadsheet would run as a formula gets a leading apostrophe, which `cellgmm repair` takes off.
function field(value) {
  let text = String(value);
  if (/^[=+\-@\t\r]./s.test(text) && !/^[+-][$€£¥]?[\d .,]+(e[+-]?\d+)? ?[\p{L}%€$£¥°]{0,6}$/iu.test(text)) text = `'${text}`;
  return /["\r\n,;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function download() {
  const { name, delimiter, hasMark } = content.download;
  const records = entries
    .filter((entry) => entry.isTicked)
    .map((entry) => [entry.inRow.name, entry.inColumn.name, entry.old, newText(entry), entry.inRow.line, entry.inRow.position]);
  const header = ["row", "column", "value", "expected", "line", "position"];
  const text = [header, ...records].map((record) => `${record.map(field).join(delimiter)}\r\n`).join("");
  const file = new Blob([hasMark || /[^\0-\x7f]/.test(text) ? "\ufeff" : "", text], { type: "text/csv" });
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
