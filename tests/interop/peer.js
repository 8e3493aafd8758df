// The Node.js side of the interop tests. Each line of input is [function, ...arguments], and gets one line in answer.
import { createInterface } from "node:readline";
import * as jose from "jose";
import * as openid from "openid-client";

const keySets = new Map();

const functions = {
  // A relying party that knows only the issuer. `options` are for its remote key set.
  async verify(issuer, token, options = {}) {
    if (!keySets.has(issuer)) {
      const discovery = await (await fetch(`${issuer}/.well-known/openid-configuration`)).json();
      keySets.set(issuer, jose.createRemoteJWKSet(new URL(discovery.jwks_uri), options));
    }
    return (await jose.jwtVerify(token, keySets.get(issuer), { issuer, audience: "api" })).payload;
  },

  async verifyWith(jwk, token) {
    return (await jose.jwtVerify(token, await jose.importJWK(jwk), { audience: "api" })).payload;
  },

  async decrypt(jwk, token) {
    return new TextDecoder().decode((await jose.compactDecrypt(token, await jose.importJWK(jwk))).plaintext);
  },

  async unseal(text, passphrase) {
    const options = { keyManagementAlgorithms: ["PBES2-HS512+A256KW"], maxPBES2Count: 210_000 };
    return new TextDecoder().decode((await jose.compactDecrypt(text, Buffer.from(passphrase), options)).plaintext);
  },

  async encrypt(jwk, enc, text) {
    const jwe = new jose.CompactEncrypt(Buffer.from(text)).setProtectedHeader({ alg: jwk.alg, enc, kid: jwk.kid });
    if (jwk.alg.startsWith("ECDH")) {
      jwe.setKeyManagementParameters({ apu: Buffer.from("sender"), apv: Buffer.from("recipient") });
    }
    return jwe.encrypt(await jose.importJWK(jwk));
  },

  async clientCredentials(issuer, id, secret, method, scope) {
    const config = await openid.discovery(new URL(issuer), id, undefined, openid[method](secret));
    const token = (await openid.clientCredentialsGrant(config, { scope })).access_token;
    return [token, await openid.tokenIntrospection(config, token)];
  },

  async generate(alg) {
    return jose.exportJWK((await jose.generateKeyPair(alg, { extractable: true })).privateKey);
  },

  async generateWithWebCrypto(algorithm) {
    const rsa = { modulusLength: 2048, publicExponent: new Uint8Array([1, 0, 1]) };
    const pair = await crypto.subtle.generateKey({ ...rsa, ...algorithm }, true, ["sign", "verify"]);
    return crypto.subtle.exportKey("jwk", pair.privateKey);
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...parameters] = JSON.parse(line);
  const answer = await functions[name](...parameters).then(
    (result) => ({ result }),
    (error) => ({ error: `${error.code}: ${error.message}` }),
  );
  console.log(JSON.stringify(answer));
}
