"use strict";
const body = document.querySelector("tbody");
const naturally = new Intl.Collator(undefined, { numeric: true }).compare;

function keyOf(cell) {
  const value = cell.dataset.value;
  if (value === undefined) return cell.querySelector(".name").textContent;
  return value === "" ? null : Number(value);
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = [...body.rows].map((row) => [keyOf(row.cells[heading.cellIndex]), row]);
  keyed.sort(([a], [b]) => {
    if (a === null || b === null) return (a === null) - (b === null); // blanks stay last
    return sign * (typeof a === "string" ? naturally(a, b) : a - b);
  });
  for (const [, row] of keyed) body.append(row);
}

for (const button of document.querySelectorAll("th button")) {
  button.parentElement.addEventListener("click", () => sortBy(button.parentElement));
}
