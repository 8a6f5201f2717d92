// Stored text reaches the page through append() alone, which never parses it.

export const byId = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export function fillTable(id, heads, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  byId(id).replaceChildren(...(rows.length ? [row("th", heads), ...rows.map((cells) => row("td", cells))] : [row("th", ["None"])]));
}

export const number = (n) => n.toLocaleString("en", n < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
export const time = (iso) => new Date(iso).toLocaleString("sv");

export function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(n || 1) / 10));
  return `${number(n / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function plot(title, values) {
  const peak = Math.max(0, ...values);
  const [svg, line] = ["svg", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", `0 -3 ${Math.max(values.length - 1, 1)} 104`);
  svg.setAttribute("preserveAspectRatio", "none");
  line.setAttribute("points", values.map((value, x) => `${x},${100 - (100 * value) / (peak || 1)}`).join(" "));
  svg.append(line);
  const caption = element("figcaption", `${title}: `, element("strong", number(values.at(-1) ?? 0)), element("span", `peak ${number(peak)}`));
  return element("figure", caption, svg);
}
