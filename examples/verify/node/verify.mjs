// Webhook verifiers. `headers` has lower-case names, as Node gives them; `body` is the raw Buffer.
import { createHmac, createPublicKey, timingSafeEqual, verify } from "node:crypto";

const fresh = (seconds) => Math.abs(Date.now() / 1000 - Number(seconds)) <= 300;
const sign = (key, prefix, body) => createHmac("sha256", key).update(prefix).update(body).digest();
const same = (a, b) => a.length === b.length && timingSafeEqual(a, b);
const matchesHex = (signature, secret, prefix, body) =>
  same(Buffer.from(signature), Buffer.from(sign(secret, prefix, body).toString("hex")));

// For the profiles default and partner.
export function verifyDefault(headers, body, secret, brand) {
  const [first, ...rest] = (headers[`x-${brand.toLowerCase()}-signature`] ?? "").split(",");
  const timestamp = first.replace(/^t=/, "");
  return fresh(timestamp) &&
    rest.some((part) => part.startsWith("v1=") && matchesHex(part.slice(3), secret, `${timestamp}.`, body));
}

export function verifySplit(headers, body, secret, brand) {
  const timestamp = headers[`x-${brand.toLowerCase()}-timestamp`];
  const signature = headers[`x-${brand.toLowerCase()}-signature`] ?? "";
  return fresh(timestamp) && matchesHex(signature, secret, `${timestamp}.`, body);
}

export function verifyInline(body, secret) {
  try {
    const { signature, timestamp, data } = JSON.parse(body);
    return fresh(timestamp / 1e6) && matchesHex(signature, secret, String(timestamp), data);
  } catch {
    return false;
  }
}

export function verifyStandard(headers, body, secret) {
  const key = Buffer.from(secret.replace(/^whsec_/, ""), "base64");
  return anyStandardSignature(headers, "v1,", (prefix, signature) => same(signature, sign(key, prefix, body)));
}

export function verifyEd25519(headers, body, publicKey) {
  const x = Buffer.from(publicKey.replace(/^whpk_/, ""), "base64").toString("base64url");
  const key = createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x } });
  return anyStandardSignature(headers, "v1a,", (prefix, signature) =>
    verify(null, Buffer.concat([Buffer.from(prefix), body]), key, signature));
}

function anyStandardSignature(headers, version, valid) {
  const timestamp = headers["webhook-timestamp"];
  const prefix = `${headers["webhook-id"]}.${timestamp}.`;
  return fresh(timestamp) && (headers["webhook-signature"] ?? "").split(" ").some((entry) =>
    entry.startsWith(version) && valid(prefix, Buffer.from(entry.slice(version.length), "base64")));
}
