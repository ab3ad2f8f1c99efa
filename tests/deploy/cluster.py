"""The part of a Kubernetes cluster's work that `podman kube play` does not do."""

import json
import shutil

import yaml


def pod_of(stateful_set, ordinal, folder):
    """The objects that make one replica. `folder` holds the manual's `keys` and `nodes`."""
    name = f"{stateful_set['metadata']['name']}-{ordinal}"
    template = json.dumps(stateful_set["spec"]["template"]).replace("$(POD_NAME)", name)
    pod = {"apiVersion": "v1", "kind": "Pod"} | json.loads(template)
    pod["metadata"]["name"] = name
    spec, others = pod["spec"], []
    del spec["containers"][0]["ports"]  # Podman would publish them all on the one host

    for claim in stateful_set["spec"]["volumeClaimTemplates"]:
        volume = claim["metadata"]["name"]
        source = {"claimName": f"{volume}-{name}"}
        spec["volumes"].append({"name": volume, "persistentVolumeClaim": source})

    for volume in list(spec["volumes"]):
        if "configMap" in volume:
            data = {path.name: path.read_text() for path in (folder / "nodes").iterdir()}
            metadata = {"name": volume["configMap"]["name"]}
            others.append(
                {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data}
            )
        elif "emptyDir" in volume:  # Podman would share it between all the pods that use its name
            for mount in spec["containers"][0]["volumeMounts"]:
                if mount["name"] == volume["name"]:
                    mount["name"] += f"-{name}"
            volume["name"] += f"-{name}"
        elif "secret" in volume:
            _mount_files(spec, volume, folder / "keys", folder / name)
    return yaml.safe_dump_all([*others, pod])


def _mount_files(spec, volume, keys, folder):
    """Podman has no subPath or fsGroup, so mount each file of a Secret as a kubelet presents it."""
    folder.mkdir(exist_ok=True)
    spec["volumes"].remove(volume)
    (container,) = spec["containers"]
    for index, mount in enumerate(container["volumeMounts"]):
        if mount["name"] == volume["name"]:
            item = mount.pop("subPath", None) or mount.pop("subPathExpr")
            shutil.copy(keys / item, folder)
            shutil.chown(folder / item, 0, spec["securityContext"]["fsGroup"])
            (folder / item).chmod(volume["secret"]["defaultMode"])
            mount["name"] = f"file-{index}"
            source = {"path": str(folder / item), "type": "File"}
            spec["volumes"].append({"name": mount["name"], "hostPath": source})
