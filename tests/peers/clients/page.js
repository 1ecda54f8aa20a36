// Watches a member's page while its primary is killed, and then opens that of a group with an odd name.
import assert from "node:assert/strict";
import { chromium } from "playwright-core";

const [executablePath, member, primary, primaryPid, memberPid, sentinel, oddName] = process.argv.slice(2);

const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
const page = await browser.newPage();
page.setDefaultTimeout(60_000);

const faults = [];
const hosts = new Set();
let loads = 0;
page.on("pageerror", (error) => faults.push(error.message));
page.on("dialog", (dialog) => faults.push(dialog.message()));
page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
page.on("request", (request) => hosts.add(request.url().split("/")[2]));
page.on("load", () => loads++);

const see = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

async function checkFitsEachScreen() {
  for (const width of [320, 1000]) {
    await page.setViewportSize({ width, height: 800 });
    assert.equal(await page.locator("html").evaluate((html) => html.scrollWidth), width);
  }
}

await page.goto(`http://${member}/`);
await see(".verdict.good", "A failover would succeed now.");
await see(".card.primary", primary);
await page.locator(".replicas .card", { hasText: /Link up, .* behind/ }).nth(1).waitFor();
await see("section", "No Sentinel remembers one.");
await checkFitsEachScreen();

process.kill(Number(primaryPid), "SIGKILL");
await see("tbody tr", new RegExp(`\\d m?s.*process was gone.* replaced ${primary}`));
await see(".replicas .card.bad", primary);
await see(".verdict.bad li", /\w/);
assert.notEqual(await page.locator(".card.primary .address").textContent(), primary);
await checkFitsEachScreen();

process.kill(Number(memberPid), "SIGKILL");
await see("#trouble", "Try another member's page.");
await see("main.outdated", "Past failovers");
assert.equal(loads, 1);

await page.goto(`http://${sentinel}/`);
await see("h1", `Group ${oddName}`);
assert.equal(await page.locator("img").count(), 0);
await checkFitsEachScreen();

assert.deepEqual(faults, []);
assert.deepEqual(hosts, new Set([member, sentinel]));
await browser.close();
