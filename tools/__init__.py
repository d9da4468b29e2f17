"""Scripts for developers. Run each from the clone's root: tools/env python -m tools.FOLDER.NAME"""
