{{/* The variables that the servers and the jobs share, as entries of "env". */}}
{{- define "jwksd.env" -}}
{{- include "jwksd.envEntries" (list . .Values.env) -}}
{{- end -}}

{{/* The issuer and the operator's own variables, as entries of "env". Takes the root and those variables. */}}
{{- define "jwksd.envEntries" -}}
{{- $root := index . 0 -}}
{{- $secrets := list "IAM_API_TOKEN" "IAM_REPLAY_STORE_URL" "IAM_KEY_STORE_PASSPHRASE" "IAM_KEY_STORE_PREVIOUS_PASSPHRASE" "IAM_PKCS11_PIN" "VAULT_TOKEN" "BAO_TOKEN" "AWS_SECRET_ACCESS_KEY" "AWS_SESSION_TOKEN" "AZURE_CLIENT_SECRET" -}}
{{- $setByTheChart := list "IAM_ISSUER" "IAM_KEY_STORE_LOCATION" "IAM_POLICY_LOCATION" "IAM_LISTEN" "IAM_PORT" "IAM_ADMIN_LISTEN" "IAM_GATE_LISTEN" "IAM_TLS_CERT_LOCATION" "IAM_TLS_KEY_LOCATION" -}}
- name: IAM_ISSUER
  value: {{ required "set issuer to your public URL, as in --set issuer=https://id.example" $root.Values.issuer | include "jwksd.envValue" }}
{{- range $name, $value := index . 1 }}
{{- if has $name $secrets }}
{{- fail (printf "env.%s is a secret, and Helm would store it in its release record. Put it in a Secret, and name that in envFrom." $name) }}
{{- else if has $name $setByTheChart }}
{{- fail (printf "env.%s is set by the chart. Remove it, and see values.yaml for the value that controls it." $name) }}
{{- else if eq $name "IAM_REVOKED_KEYS" }}
{{- fail (printf "a rollback would undo env.IAM_REVOKED_KEYS. Put it in the ConfigMap %s-revoked, as docs/guides/kubernetes-keys.md shows." (include "jwksd.name" $root)) }}
{{- end }}
- name: {{ $name | quote }}
  value: {{ include "jwksd.envValue" $value }}
{{- end }}
{{- end -}}

{{/* A value as text. Kubernetes would expand $(NAME) in it, and Helm would write a large number as 1e+06. */}}
{{- define "jwksd.envValue" -}}
{{- kindIs "string" . | ternary . (toJson .) | replace "$" "$$" | toJson -}}
{{- end -}}

{{/* The entries of "envFrom". The list of revoked keys is no part of the release, so that no rollback undoes it. */}}
{{- define "jwksd.envFrom" -}}
{{- with .Values.envFrom }}
{{- toYaml . }}
{{ end -}}
- configMapRef: { name: {{ include "jwksd.name" . }}-revoked, optional: true }
{{- end -}}

{{/* The variables that only a server has. */}}
{{- define "jwksd.serverEnv" -}}
- { name: IAM_ADMIN_LISTEN, value: ":8081" }
- { name: IAM_POLICY_LOCATION, value: /etc/jwksd/policy.toml }
{{- $limit := dig "limits" "memory" "" (.Values.resources | default dict) | toString }}
{{- /* With no limit, Kubernetes would pass on the whole node's memory. Below 64Mi, the variable would stop the server. */}}
{{- if and $limit (not (hasKey .Values.env "IAM_MEMORY_LIMIT")) (not (regexMatch "^([1-5]?[0-9]Mi?|6[0-3]Mi|6[0-7]M)$" $limit)) }}
- name: IAM_MEMORY_LIMIT
  valueFrom:
    resourceFieldRef: { resource: limits.memory }
{{- end }}
{{- if .Values.gates.enabled }}
- { name: IAM_GATE_LISTEN, value: ":8082" }
{{- end }}
{{- if .Values.apiToken.enabled }}
- name: IAM_API_TOKEN
  valueFrom:
    secretKeyRef: { name: {{ include "jwksd.apiTokenSecret" . | quote }}, key: token, optional: {{ empty .Values.apiToken.existingSecret }} }
{{- end }}
{{- if contains "@" .Values.replayStore.url }}
{{- fail "replayStore.url has a password, and Helm would store it in its release record. Put the URL in a Secret, and set replayStore.existingSecret." }}
{{- else if .Values.replayStore.existingSecret }}
- name: IAM_REPLAY_STORE_URL
  valueFrom:
    secretKeyRef: { name: {{ .Values.replayStore.existingSecret | quote }}, key: url }
{{- else if .Values.replayStore.url }}
- name: IAM_REPLAY_STORE_URL
  value: {{ include "jwksd.envValue" .Values.replayStore.url }}
{{- end }}
{{- if .Values.tls.secretName }}
- { name: IAM_TLS_CERT_LOCATION, value: /etc/jwksd-tls/tls.crt }
- { name: IAM_TLS_KEY_LOCATION, value: /etc/jwksd-tls/tls.key }
{{- end }}
{{- end -}}

{{/* The members "envFrom" and "env" of the job that rotates the keys. */}}
{{- define "jwksd.maintainerEnv" -}}
envFrom:
  {{- include "jwksd.envFrom" . | nindent 2 }}
  {{- with .Values.maintain.envFrom }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
env:
  {{- include "jwksd.envEntries" (list . (mergeOverwrite (deepCopy .Values.env) .Values.maintain.env)) | nindent 2 }}
  - { name: KEYSTORE_SECRET, value: {{ include "jwksd.keystoreSecret" . | quote }} }
{{- end -}}

{{- define "jwksd.policyFile" -}}
policy.toml: {{ .Values.policy | default "# There are no clients yet.\n" | toJson }}
{{- end -}}
