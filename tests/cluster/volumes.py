"""A pod's variables and volumes, read from the API server and laid out as the kubelet does."""

import base64
import re
import shutil
import tempfile


class Missing(Exception):
    """The pod needs a Secret or a ConfigMap that does not exist yet."""


class Sources:
    def __init__(self, api, pod):
        self.api, self.pod = api, pod
        self.namespace = f"/api/v1/namespaces/{pod['metadata']['namespace']}"

    def data(self, kind, name, optional=False):
        found = self.api.get(f"{self.namespace}/{kind}/{name}")
        if found is None and not optional:
            raise Missing(f"{kind}/{name}")
        decode = base64.b64decode if kind == "secrets" else str.encode
        return {key: decode(value) for key, value in (found or {}).get("data", {}).items()}

    def env(self, container):
        env = {}
        for source in container.get("envFrom", []):
            kind, key = ("secrets", "secretRef") if "secretRef" in source else ("configmaps", "configMapRef")
            env |= {name: value.decode() for name, value in self.data(kind, **source[key]).items()}
        for variable in container.get("env", []):
            if reference := variable.get("valueFrom", {}).get("secretKeyRef"):
                data = self.data("secrets", reference["name"], reference.get("optional"))
                if reference["key"] in data:
                    env[variable["name"]] = data[reference["key"]].decode()
                elif not reference.get("optional"):
                    raise Missing(reference["key"])
            elif reference := variable.get("valueFrom", {}).get("resourceFieldRef"):
                kind, resource = reference["resource"].split(".")
                number, unit = re.fullmatch(r"(\d+)([MG])i", container["resources"][kind][resource]).groups()
                env[variable["name"]] = str(int(number) << {"M": 20, "G": 30}[unit])
            else:
                env[variable["name"]] = expand(variable.get("value", ""), env)
        return env

    def files(self, volume):
        """The files of a volume that the kubelet writes, and their mode."""
        if source := volume.get("secret"):
            return self.data("secrets", source["secretName"], source.get("optional")), source["defaultMode"]
        if source := volume.get("configMap"):
            return self.data("configmaps", source["name"], source.get("optional")), source["defaultMode"]
        files = {}
        for source in volume["projected"]["sources"]:
            if token := source.get("serviceAccountToken"):
                files[token["path"]] = self.token(token).encode()
            elif config_map := source.get("configMap"):
                data = self.data("configmaps", config_map["name"])
                files |= {item["path"]: data[item["key"]] for item in config_map["items"]}
            else:
                for item in source["downwardAPI"]["items"]:
                    files[item["path"]] = self.pod["metadata"][item["fieldRef"]["fieldPath"].split(".")[1]].encode()
        return files, volume["projected"]["defaultMode"]

    def token(self, source):
        """A real token of the pod's service account, bound to the pod."""
        metadata = self.pod["metadata"]
        spec = {
            "audiences": [source["audience"]] if "audience" in source else [],
            "expirationSeconds": source["expirationSeconds"],
            "boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": metadata["name"], "uid": metadata["uid"]},
        }
        path = f"{self.namespace}/serviceaccounts/{self.pod['spec']['serviceAccountName']}/token"
        answer = self.api.request("POST", path, {"spec": spec})
        if not answer.ok:
            raise Missing(answer.text)
        return answer.json()["status"]["token"]


def expand(text, env):
    """Kubernetes replaces $(NAME) by a variable, and $$ by $."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda found: env.get(found[1], found[0]) if found[1] else "$", text)


def write_volume(folder, files, mode):
    """Each file is a link into `..data`, which is a link to a folder that one rename replaces."""
    folder.mkdir(parents=True, exist_ok=True)
    data = folder / "..data"
    old = data.resolve() if data.exists() else None
    if old and {file.name: file.read_bytes() for file in old.iterdir()} == files:
        return
    new = folder / tempfile.mkdtemp(prefix="..", dir=folder)
    for name, content in files.items():
        (new / name).write_bytes(content)
        (new / name).chmod(mode)
    (folder / "..data_tmp").symlink_to(new.name)
    (folder / "..data_tmp").rename(data)
    for name in files:
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    if old:
        shutil.rmtree(old)
