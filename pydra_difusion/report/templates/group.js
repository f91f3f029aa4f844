// Sorting and filtering a study's table. Without scripts it stands with the worst run first.

const [find, onlyFlagged, shown, filters] = ["find", "only-flagged", "shown", "filters"].map((id) =>
  document.getElementById(id),
);
const scroller = document.getElementById("runs");
const body = scroller.querySelector("tbody");
const headers = [...document.querySelectorAll("#runs thead th")];
const rows = [...body.rows];
const byName = new Intl.Collator("en", { numeric: true }).compare;
const wordsOf = new Map(
  rows.map((row) => {
    const cells = [...row.querySelectorAll("th, .text")];
    return [row, cells.map((cell) => cell.textContent.toLowerCase()).join(" ")];
  }),
);

function filter() {
  const wanted = find.value.toLowerCase().split(/\s+/);
  for (const row of rows) {
    const matches = wanted.every((word) => wordsOf.get(row).includes(word));
    row.hidden = !matches || (onlyFlagged.checked && !row.classList.contains("flagged"));
  }
  shown.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} shown`;
}

/** A run that lacks the figure comes last, whichever way they are sorted. */
function sortBy(column, order) {
  const sign = order === "ascending" ? 1 : -1;
  for (const each of headers) each.ariaSort = null;
  headers[column].ariaSort = order;
  const compare = (...pair) => {
    const [a, b] = pair.map((row) => row.cells[column]);
    const [x, y] = [a.dataset.value, b.dataset.value];
    if (x === undefined) return sign * byName(a.textContent, b.textContent);
    return x === "" || y === "" ? (x === "") - (y === "") : sign * (x - y);
  };
  body.replaceChildren(...[...rows].sort(compare));
}

/** Keep the view in the browser's history, for the way back from a run's page. */
function remember() {
  const column = headers.findIndex((header) => header.ariaSort);
  const view = {
    column,
    order: headers[column].ariaSort,
    find: find.value,
    onlyFlagged: onlyFlagged.checked,
    top: scroller.scrollTop,
  };
  history.replaceState(view, "");
}

function restore(view) {
  find.value = view.find;
  onlyFlagged.checked = view.onlyFlagged;
  if (headers[view.column]) sortBy(view.column, view.order);
  filter();
  scroller.scrollTop = view.top;
}

headers.forEach((header, column) =>
  header.addEventListener("click", () =>
    sortBy(column, header.ariaSort === "ascending" ? "descending" : "ascending"),
  ),
);
for (const type of ["click", "input"]) document.addEventListener(type, remember);
filters.addEventListener("input", filter);
for (const strip of document.querySelectorAll(".strips svg")) {
  strip.addEventListener("click", ({ target }) => {
    find.value = target === strip ? "" : target.textContent;
    filter();
  });
}
filters.hidden = false;
if (history.state) restore(history.state);
else filter();
