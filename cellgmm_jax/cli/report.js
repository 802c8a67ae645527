// Sorting, filtering and the threshold. Text reaches the page only through textContent, so none of it is markup.
"use strict";
(() => {
  const PAGE = 200;
  document.documentElement.className = "";
  const byId = (id) => document.getElementById(id);
  const make = (tag, text = "") => Object.assign(document.createElement(tag), { textContent: text });
  const context = JSON.parse(byId("context").textContent);
  const table = byId("cells");
  const body = table.tBodies[0];
  const headers = [...table.tHead.rows[0].cells];
  const cells = [...body.rows].map((row) => {
    const texts = [...row.children].map((cell) => cell.textContent);
    return { row, texts, words: texts.join(" ").toLowerCase(), strength: Number(row.dataset.strength) };
  });
  let limit = PAGE;

  function show() {
    const [words, column, level] = [byId("find").value.toLowerCase(), byId("column").value, byId("threshold").value];
    const chosen = cells.filter(
      (cell) => cell.strength > level && cell.words.includes(words) && (!column || cell.row.dataset.column === column),
    );
    const rows = chosen.slice(0, limit).map((cell) => Object.assign(cell.row, { hidden: false, tabIndex: 0 }));
    body.replaceChildren(...rows);
    byId("level").textContent = level;
    byId("count").textContent = `${chosen.length} cells${chosen.length > limit ? `, of which ${limit} are shown` : ""}.`;
    byId("more").hidden = chosen.length <= limit;
  }

  function sortBy(index) {
    const rising = headers[index].getAttribute("aria-sort") !== "ascending";
    headers.forEach((header) => header.removeAttribute("aria-sort"));
    headers[index].setAttribute("aria-sort", rising ? "ascending" : "descending");
    const words = new Intl.Collator(undefined, { numeric: true });
    const number = (text) => (text === "" ? NaN : Number(text.replace("inf", "Infinity")));
    cells.sort((first, second) => {
      const [a, b] = [first.texts[index], second.texts[index]];
      const [x, y] = [number(a), number(b)];
      const order = isNaN(x) && isNaN(y) ? words.compare(a, b) : isNaN(x) - isNaN(y) || x - y || 0;
      return rising ? order : -order;
    });
    show();
  }

  function toggleRow(row) {
    if (row.nextElementSibling?.className === "detail") return row.nextElementSibling.remove();
    const list = make("dl");
    (context.rows[row.dataset.row] ?? []).forEach((text, column) => {
      const pair = make("div");
      pair.append(make("dt", context.names[column]), make("dd", text));
      if (String(column) === row.dataset.column) pair.className = "wrong";
      list.append(pair);
    });
    const detail = Object.assign(make("tr"), { className: "detail" });
    Object.assign(detail.insertCell(), { colSpan: headers.length }).append(list.children.length ? list : "See its line in the file.");
    row.after(detail);
  }

  headers.forEach((header, index) => {
    header.replaceChildren(make("button", header.textContent));
    header.addEventListener("click", () => sortBy(index));
  });
  for (const column of [...new Set(cells.map((cell) => cell.row.dataset.column))].sort((a, b) => a - b)) {
    byId("column").append(new Option(context.names[column], column));
  }
  for (const type of ["click", "keydown"]) {
    body.addEventListener(type, (event) => {
      const row = event.target.closest("tr[data-row]");
      if (row && (type === "click" || event.key === "Enter")) toggleRow(row);
    });
  }
  byId("controls").addEventListener("input", () => ((limit = PAGE), show()));
  byId("more").addEventListener("click", () => ((limit += 5 * PAGE), show()));
  byId("controls").hidden = false;
  show();
})();
