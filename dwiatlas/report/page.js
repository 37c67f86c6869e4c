const PAGE = 50; // A browser is slow to lay out thousands of rows of pictures.
const body = document.querySelector("#rows tbody");
const [filter, more, shown] = ["#filter", "#more", "#shown"].map((id) => document.querySelector(id));
const collator = new Intl.Collator("en", { numeric: true });
let limit = PAGE;

function showRows() {
  const wanted = filter.value.trim().toLowerCase();
  let matches = 0;
  for (const row of body.rows) {
    row.hidden = !row.cells[0].textContent.toLowerCase().includes(wanted) || ++matches > limit;
  }
  shown.textContent = `${Math.min(matches, limit)} of ${body.rows.length} scans are shown.`;
  more.hidden = matches <= limit;
}

filter.addEventListener("input", showRows);
more.addEventListener("click", () => {
  limit += PAGE;
  showRows();
});
for (const link of document.querySelectorAll("a.scan")) {
  link.addEventListener("click", () => {
    filter.value = link.textContent;
    showRows();
  });
}

for (const button of document.querySelectorAll("#rows th button")) {
  button.addEventListener("click", () => {
    const heading = button.parentElement, column = heading.cellIndex;
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const compare = column ? (a, b) => a - b : collator.compare;
    const value = (row) => row.cells[column].dataset.value;
    body.append(...[...body.rows].sort((a, b) => sign * compare(value(a), value(b))));
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    showRows();
  });
}

const dialog = document.querySelector("dialog");
document.addEventListener("click", ({ target }) => {
  if (dialog.open) {
    dialog.close();
  } else if (target.matches("figure img, td img")) {
    dialog.querySelector("img").src = target.src;
    dialog.querySelector("p").textContent = target.alt;
    dialog.showModal();
  }
});

showRows();
