// A cell's small plot: its column against its best predictor, or its neighbours in their order.
const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [340, 220, 62, 14, 22, 38];

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const name in attributes) element.setAttribute(name, attributes[name]);
  element.textContent = text;
  return element;
}

const shortened = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

function tickText(value, column) {
  const size = Math.abs(value);
  const text = size >= 1e7 || (size && size < 1e-4) ? Number(value.toPrecision(3)).toExponential() : String(Number(value.toPrecision(8)));
  const [whole, fraction] = text.split(".");
  const digits = whole.replace(/\B(?=(\d{3})+$)/g, column?.group ?? "") + (fraction ? (column?.decimal ?? ".") + fraction : "");
  return column?.suffix.trim() === "%" ? `${digits}%` : digits;
}

// Each axis gives `at`, from a value to a share of its length, and `ticks`, as pairs of a value and its text.
function labelAxis(values, levels, longest) {
  const used = [...new Set(values)].sort((a, b) => a - b);
  const at = (value) => (used.indexOf(value) + 0.5) / used.length;
  const every = Math.ceil(used.length / 8);
  const ticks = used.filter((_, k) => k % every === 0).map((value) => [value, shortened(levels[value].trim(), longest(used.length / every))]);
  return { at, ticks, jitter: 0.5 / used.length };
}

// It is logarithmic if most points would otherwise lie in a tenth of it.
function numberAxis(values, column) {
  const sorted = [...values].sort((a, b) => a - b);
  const [least, most, upper] = [sorted[0], sorted.at(-1), sorted[Math.floor(0.7 * (sorted.length - 1))]];
  const isLog = Boolean(column) && least > 0 && most > 8 * least && upper - least < (most - least) / 6;
  const scale = isLog ? Math.log10 : Number;
  const span = scale(most) - scale(least) || Math.abs(most) || 1;
  const at = (value) => (most > least ? 0.05 + (0.9 * (scale(value) - scale(least))) / span : 0.5);
  let ticks = [];
  if (isLog) {
    for (let power = Math.floor(scale(least)); power <= scale(most); power += Math.ceil(span / 5)) {
      ticks.push(...(span < 1.5 ? [1, 2, 5] : span < 2.5 ? [1, 3] : [1]).map((digit) => digit * 10 ** power));
    }
  } else {
    const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(span / 4))).find((each) => span / each <= 4.5);
    ticks = [0, 1, 2, 3, 4, 5].map((k) => (Math.floor(least / step) + k) * step);
  }
  ticks = most > least ? ticks.filter((value) => at(value) >= 0 && at(value) <= 1) : [least];
  return { at, ticks: ticks.map((value) => [value, tickText(value, column)]), jitter: 0, isLog };
}

function axisOf(values, column, longest) {
  return column?.levels.length ? labelAxis(values, column.levels, longest) : numberAxis(values, column);
}

function seriesAxis(places, times) {
  const axis = numberAxis(places);
  const [first, middle, last] = [Math.min(...places), (times.length - 1) / 2, Math.max(...places)];
  const ends = [first, last].filter((place) => Math.abs(axis.at(place) - axis.at(middle)) > 0.25);
  return { ...axis, ticks: [middle, ...ends].map((place) => [place, shortened(times[place].trim(), 12)]) };
}

function newValue(entry) {
  if (entry.edit === null) return entry.plot.new;
  const { levels } = entry.inColumn;
  const value = levels.length ? levels.indexOf(newText(entry)) : readNumber(entry.edit, entry.inColumn);
  return Number.isFinite(value) && !(levels.length && value < 0) ? value : null;
}

function drawPlot(entry) {
  const { plot, inColumn: column } = entry;
  const against = content.columns[plot.against];
  const own = plot.values ? (plot.values.length - 1) / 2 : plot.x;
  const pairs = plot.values
    ? plot.values.map((value, place) => [place, place === own ? null : value])
    : content.samples[entry.column].map((value, k) => [content.samples[plot.against][k], value]);
  const others = pairs.filter((pair) => !pair.includes(null));
  const [old, proposed] = [plot.old, newValue(entry)];
  const xs = [own, ...others.map((pair) => pair[0])];
  const ys = [old, proposed, ...others.map((pair) => pair[1])].filter((value) => value !== null);
  const across = plot.values ? seriesAxis(xs, plot.times) : axisOf(xs, against, (count) => Math.floor(46 / count));
  const up = axisOf(ys, column, () => 10);
  const x = (value, nudge = 0) => LEFT + (WIDTH - LEFT - RIGHT) * (across.at(value) + nudge * across.jitter);
  const y = (value, nudge = 0) => HEIGHT - BOTTOM - (HEIGHT - BOTTOM - TOP) * (up.at(value) + nudge * up.jitter);
  const titles = [column.name + (up.isLog ? " (log scale)" : ""), plot.values ? content.order : (against?.name ?? "row") + (across.isLog ? " (log scale)" : "")];
  const picture = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${titles[0]} against ${titles[1]}` });
  const add = (...parts) => picture.append(shape(...parts));

  for (const [value, text] of up.ticks) {
    add("line", { class: "grid", x1: LEFT, x2: WIDTH - RIGHT, y1: y(value), y2: y(value) });
    add("text", { x: LEFT - 5, y: y(value) + 4, "text-anchor": "end" }, text);
  }
  for (const [value, text] of across.ticks) add("text", { x: x(value), y: HEIGHT - BOTTOM + 14, "text-anchor": "middle" }, text);
  add("text", { class: "title", x: 2, y: 12 }, shortened(titles[0], 50));
  add("text", { class: "title", x: (LEFT + WIDTH - RIGHT) / 2, y: HEIGHT - 5, "text-anchor": "middle" }, shortened(titles[1], 44));
  if (plot.values) add("polyline", { class: "series", points: others.map(([a, b]) => `${x(a)},${y(b)}`).join(" ") });
  others.forEach(([a, b], k) => {
    const [sideways, upwards] = [((k * 0.618) % 1) - 0.5, ((k * 0.755) % 1) - 0.5];
    add("circle", { class: plot.values ? "neighbour" : "other", cx: x(a, sideways), cy: y(b, upwards), r: plot.values ? 3 : 2 });
  });
  if (old !== null && proposed !== null) add("line", { class: "move", x1: x(own), x2: x(own), y1: y(old), y2: y(proposed) });
  if (old !== null) add("circle", { class: "old", cx: x(own), cy: y(old), r: 5 });
  if (proposed !== null) add("rect", { class: "new", x: x(own) - 4.5, y: y(proposed) - 4.5, width: 9, height: 9 });
  return picture;
}
