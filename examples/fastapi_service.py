"""A service whose requests all share one client, and so its connections and its memory limit.

Run it with `uvicorn --app-dir examples fastapi_service:app`, and then try
`curl -T README.md http://127.0.0.1:8000/objects/readme`. It has no authentication.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request
from fastapi.responses import JSONResponse, StreamingResponse

import s3rdma

BUCKET = os.environ["BUCKET"]
PREFIX = "examples/service/"


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, s3rdma.Client]]:
    async with s3rdma.Client() as client:
        yield {"s3": client}


app = FastAPI(lifespan=lifespan)


async def shared_client(request: Request) -> s3rdma.Client:
    return request.state.s3


S3 = Annotated[s3rdma.Client, Depends(shared_client)]


async def open_object(name: str, s3: S3) -> AsyncIterator[s3rdma.ObjectStream]:
    """Opened before the response starts, so a miss is a 404, and closed after it has been sent."""
    async with s3.stream(BUCKET, PREFIX + name) as chunks:
        yield chunks


@app.put("/objects/{name:path}")
async def upload(name: str, request: Request, s3: S3) -> dict[str, object]:
    # If the caller hangs up, the body raises and nothing is stored.
    result = await s3.put(BUCKET, PREFIX + name, request.stream())
    return {"size": result.size, "path": result.path}


@app.get("/objects/{name:path}")
async def download(
    chunks: Annotated[s3rdma.ObjectStream, Depends(open_object, scope="request")],
) -> StreamingResponse:
    headers = {"content-length": str(chunks.size)}
    return StreamingResponse(chunks, headers=headers, media_type="application/octet-stream")


@app.exception_handler(s3rdma.NotFoundError)
async def not_found(request: Request, error: s3rdma.NotFoundError) -> JSONResponse:
    return JSONResponse({"detail": "no such object"}, status_code=404)
