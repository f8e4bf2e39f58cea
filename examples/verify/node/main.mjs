// Verifies one captured webhook request. Copy what you need from verify.mjs.
import { buffer } from "node:stream/consumers";
import { verifyDefault, verifyEd25519, verifyInline, verifySplit, verifyStandard } from "./verify.mjs";

const [layout, brand = "Hookflume"] = process.argv.slice(2);
const secret = process.env.WEBHOOK_SECRET;
const verifier = new Map([
  ["default", verifyDefault],
  ["partner", verifyDefault],
  ["split", verifySplit],
  ["inline", (_, body) => verifyInline(body, secret)],
  ["standard", verifyStandard],
  ["ed25519", verifyEd25519],
]).get(layout);
if (!secret || !verifier) {
  console.error("usage: WEBHOOK_SECRET=... node main.mjs default|partner|split|inline|standard|ed25519 [BRAND] < request.http");
  process.exit(2);
}

const request = await buffer(process.stdin);
const end = request.indexOf("\r\n\r\n");
if (end < 0) {
  console.error("the input is not an HTTP request");
  process.exit(2);
}
const headers = {};
for (const line of request.toString("latin1", 0, end).split("\r\n").slice(1)) {
  const colon = line.indexOf(":");
  headers[line.slice(0, colon).toLowerCase()] = line.slice(colon + 1).trim();
}

const ok = verifier(headers, request.subarray(end + 4), secret, brand);
console.log(ok ? "verified" : "refused");
process.exitCode = ok ? 0 : 1;
