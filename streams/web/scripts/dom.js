// Building blocks of a page. Names come from outside, so text is only ever set as text.
const clockOfUnix = seconds => new Date(1000 * Math.round(seconds)).toISOString().slice(0, 19).replace("T", " ");
const clock = time => time ? clockOfUnix(Date.parse(time) / 1000) : "";
const figure = (value, digits = 0) => value?.toLocaleString("en", {maximumFractionDigits: digits}) ?? "";
const fixed = (value, digits) =>
  value?.toLocaleString("en", {minimumFractionDigits: digits, maximumFractionDigits: digits}) ?? "";
const significant = (value, digits = 3) => value?.toLocaleString("en", {
  maximumSignificantDigits: digits, notation: value && Math.abs(value) < 1e-4 ? "scientific" : "standard",
}).toLowerCase() ?? "";
const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
const colour = name => getComputedStyle(document.documentElement).getPropertyValue("--" + name);

function element(tag, children = [], properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(child => child || child === 0));
  return made;
}

const box = (className, ...children) => element("div", children, {className});
const note = (...children) => element("p", children);
const card = (title, ...children) => element("section", [title && element("h2", [title]), ...children]);
const marked = (text, className = text) => element("span", [text], {className});
// What a message has in backquotes is code.
const prose = text => text.split("`").map((part, k) => k % 2 ? element("code", [part]) : part);

// A column has a title, what it shows of an item, and perhaps a class: "number" or "prose".
function table(items, columns) {
  if (!items.length) return note("None.");
  const row = (tag, cell) =>
    element("tr", columns.map(column => element(tag, [cell(column)], column[2] ? {className: column[2]} : {})));
  const body = items.map(item => row("td", column => column[1](item)));
  return box("scroll", element("table", [row("th", column => column[0]), ...body]));
}

const tiles = values =>
  box("totals", ...Object.entries(values).map(([name, text]) => element("div", [element("b", [text]), name])));

// Those with no value are left out.
const facts = values => element("dl", Object.entries(values).flatMap(([name, value]) =>
  value ? [element("dt", [name]), element("dd", [value])] : []));

const key = entries => box("key", ...entries.map(([label, shade]) =>
  element("span", [element("i", [], {style: `background: ${shade}`}), label])));

// Shows a text beside a point of `holder`, or hides it.
function tooltip(holder) {
  const tip = holder.appendChild(element("div", [], {className: "tip", hidden: true}));
  return (text, x, y) => {
    Object.assign(tip, {hidden: !text, textContent: text ?? ""});
    tip.style.left = Math.max(Math.min(x + 12, holder.clientWidth - tip.offsetWidth), 0) + "px";
    tip.style.top = y + 14 + "px";
  };
}
