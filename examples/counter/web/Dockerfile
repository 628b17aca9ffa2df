FROM python:3-slim
WORKDIR /app
COPY counter.py .
RUN python3 -m compileall -q .
USER nobody
EXPOSE 8000
CMD ["python3", "-m", "counter"]
