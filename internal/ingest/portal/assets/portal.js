// Every page works without this. It adds copy buttons, stops a form being sent twice, and keeps parts of a page fresh.
"use strict";

for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    const source = document.getElementById(button.dataset.copy);
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      // Browsers offer the clipboard only over HTTPS and on loopback.
      getSelection().selectAllChildren(source);
      button.textContent = "Selected";
    }
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  if (form.ariaBusy) event.preventDefault();
  form.ariaBusy = "true";
});
addEventListener("pageshow", () => {
  for (const form of document.forms) form.ariaBusy = null;
});

// An element with data-live is refilled from its namesake at that URL, by default this page's own. Unless it also has
// data-steady, the pauses grow.
const live = [...document.querySelectorAll("[data-live]")];

function inUse(element) {
  const selection = getSelection();
  return element.querySelector(":focus, [aria-busy]") || (!selection.isCollapsed && selection.containsNode(element, true));
}

async function refresh() {
  const headers = { "Hookflume-Live": self === top ? "1" : "framed" };
  const response = await fetch(live[0].dataset.live || location.href, { headers, redirect: "error" });
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const element of live) {
    const fresh = page.getElementById(element.id);
    if (!fresh || inUse(element)) continue;
    element.className = fresh.className;
    if (fresh.innerHTML !== element.innerHTML) element.replaceChildren(...fresh.childNodes);
  }
}

function keepFresh(pause) {
  setTimeout(async () => {
    if (!document.hidden) await refresh().catch(() => live.forEach((element) => element.classList.add("stale")));
    keepFresh(Math.min(pause * 1.3, "steady" in live[0].dataset ? 3000 : 30000));
  }, pause);
}

if (live.length) keepFresh(1200);
