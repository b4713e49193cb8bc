"""srds"""
