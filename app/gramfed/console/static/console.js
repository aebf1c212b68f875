// Comforts only: every page works without this.

const OFFLINE = "The console no longer answers. Start it again, and open its new address. Nothing is lost.";
const live = document.getElementById("live");
let shown = live?.innerHTML;

function showPrintButtons() {
  for (const button of document.querySelectorAll("[data-print]")) {
    button.hidden = false;
    button.onclick = () => print();
  }
}

// Puts in the news, and keeps what is open and where the keyboard is. It leaves alone a person who is typing.
async function refresh() {
  const response = await fetch(live.dataset.from).catch(() => null);
  const offline = document.getElementById("offline");
  offline.hidden = response !== null && response.status !== 403;
  offline.textContent ||= offline.hidden ? "" : OFFLINE;
  if (!response?.ok) return;
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("live");
  const isTyping = live.querySelector("input:focus, textarea:focus");
  if (!fresh || fresh.innerHTML === shown || isTyping || document.body.ariaBusy) return;
  const open = [...live.querySelectorAll("details[id][open]")].map((each) => each.id);
  const focused = live.contains(document.activeElement) && document.activeElement.textContent;
  shown = fresh.innerHTML;
  live.replaceChildren(...fresh.childNodes);
  for (const id of open) document.getElementById(id)?.setAttribute("open", "");
  [...live.querySelectorAll("a, button, summary")].find((each) => each.textContent === focused)?.focus();
  showPrintButtons();
}

async function watch() {
  if (!document.hidden) await refresh().catch(() => {});
  setTimeout(watch, 2000);
}

// Reading a large file takes a while, so say that the form was sent.
addEventListener("submit", (event) => {
  document.body.ariaBusy = "true";
  event.submitter?.classList.add("working");
});
addEventListener("pageshow", () => {
  document.body.ariaBusy = null;
  document.querySelector(".working")?.classList.remove("working");
});

// The examples under a list are those of the column that was chosen when the page was drawn.
addEventListener("change", (event) => event.target.parentElement.querySelector(".examples")?.remove());

// The page to sign does not yet show a tick that is unsaved, so it cannot be approved or printed until that is saved.
document.querySelector("form#fields")?.addEventListener("input", () => {
  for (const button of document.querySelectorAll("button.primary, [data-print]")) button.disabled = true;
  document.querySelector("form#fields button").classList.add("urgent");
});

showPrintButtons();
if (live) setTimeout(watch, 1000);
