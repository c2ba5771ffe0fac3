"""Load a real model from S3 straight into its parameters, and compare it with one from disk.

It downloads all-MiniLM-L6-v2 (91 MB, by Sentence Transformers) from Hugging Face, and starts the
embedded server. It needs: pip install 's3rdma[server,torch]' transformers
"""

import torch
from huggingface_hub import hf_hub_download
from transformers import AutoConfig, AutoModel, AutoTokenizer

import s3rdma
from s3rdma import safetensors
from s3rdma.testing import Server

NAME = "sentence-transformers/all-MiniLM-L6-v2"
KEY = "minilm/model.safetensors"

model = AutoModel.from_config(AutoConfig.from_pretrained(NAME)).eval()  # With random weights.

with (
    Server(buckets=["models"]) as server,
    s3rdma.SyncClient(server.endpoint_url, credentials=server.credentials, rdma="shm") as client,
):
    client.upload_file(hf_hub_download(NAME, "model.safetensors"), "models", KEY)
    result = safetensors.load_into(client, "models", KEY, model.state_dict())
    print("loaded", result.describe_path())

inputs = AutoTokenizer.from_pretrained(NAME)("The weights came from S3.", return_tensors="pt")
with torch.no_grad():
    ours = model(**inputs).last_hidden_state
    expected = AutoModel.from_pretrained(NAME)(**inputs).last_hidden_state
torch.testing.assert_close(ours, expected)
print("the outputs are the same as from disk")
